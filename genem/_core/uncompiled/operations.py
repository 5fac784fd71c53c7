"""JAX's primitives in NumPy, with XLA's results in the corner cases.

A rule takes an equation, and returns the function of its operands, or None if it has none for it.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

Equation = Any  # of a jaxpr whose values are all arrays
Operation = Callable[..., Any]
Rule = Callable[[Equation], Operation | None]


def _convert(equation: Equation) -> Operation:
    old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if old.kind != "f" or new.kind not in "iu":
        return lambda x: x.astype(new)
    least, most = (new.type(bound) for bound in (np.iinfo(new).min, np.iinfo(new).max))

    def convert(x: Any) -> Any:
        if (inside := (x > least) & (x < most)).all():
            return x.astype(new)
        return np.select([inside, x >= most, x <= least], [x.astype(new), most, least])

    return convert


def _divide(equation: Equation) -> Operation:
    if equation.outvars[0].aval.dtype.kind == "f":
        return operator.truediv
    return lambda x, y: np.where(y == 0, ~y, (x - np.fmod(x, y)) // y)


def _integer_power(equation: Equation) -> Operation | None:
    if abs(exponent := equation.params["y"]) > 64:
        return None
    if exponent >= 0:
        return lambda x: x**exponent
    return lambda x: 1 / x**-exponent


def _select(equation: Equation) -> Operation | None:
    is_large = equation.outvars[0].aval.size > 4096

    def either(which: Any, if_false: Any, if_true: Any) -> Any:
        if not which.ndim and if_false.shape == if_true.shape:
            return if_true if which else if_false
        # Most conditions are guards, which hold everywhere or nowhere.
        if not is_large:
            return np.where(which, if_true, if_false)
        if (count := np.count_nonzero(which)) in (0, which.size):
            return np.broadcast_arrays(if_false, if_true, which)[bool(count)]
        return _by_bits(which, if_false, if_true)

    if equation.invars[0].aval.dtype == bool and len(equation.invars) == 3:
        return either
    if len(equation.invars) > 32:
        return None
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _by_bits(which: Any, if_false: Any, if_true: Any) -> Any:
    """`np.where`, without its branch for each entry, which the processor cannot predict."""
    no, yes = (case.view(f"u{case.itemsize}") for case in (if_false, if_true))
    if not no.ndim and not no:
        return (yes * which).view(if_true.dtype)
    if not yes.ndim and not yes:
        return (no * ~which).view(if_true.dtype)
    return ((yes ^ no) * which ^ no).view(if_true.dtype)


def _exponential(equation: Equation) -> Operation:
    """XLA has no subnormal numbers, so there a density underflows sooner."""
    least = np.finfo(equation.outvars[0].aval.dtype).tiny
    return lambda x: (y := np.exp(x)) * (y >= least)


def _inverse_erf(equation: Equation) -> Operation | None:
    """In single precision XLA's is rough, and importance sampling needs the loop's own points."""
    return special.erfinv if equation.outvars[0].aval.dtype == np.float64 else None


def _shift_right(equation: Equation) -> Operation | None:
    return np.right_shift if equation.outvars[0].aval.dtype.kind == "u" else None


def _bitcast(equation: Equation) -> Operation | None:
    old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    return (lambda x: x.view(new)) if old.itemsize == new.itemsize else None


def _always(operation: Operation) -> Rule:
    return lambda _: operation


_PLAIN: dict[str, Operation] = {
    # On single numbers, Python's operators are ten times faster than NumPy's functions.
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "add_any": operator.add,
    "and": operator.and_,
    "not": operator.invert,
    "or": operator.or_,
    **{name: getattr(np, name) for name in ("abs", "ceil", "floor", "sqrt", "square")},
    **{name: getattr(np, name) for name in ("cos", "expm1", "log", "log1p", "sin", "tanh")},
    "clamp": lambda low, x, high: np.minimum(np.maximum(low, x), high),
    "erf": special.erf,
    "erfc": special.erfc,
    "is_finite": np.isfinite,
    "lgamma": lambda x: special.gammaln(np.where(x == -np.inf, np.inf, x)),
    "logistic": special.expit,
    "max": np.maximum,
    "min": np.minimum,
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "rem": lambda x, y: np.fmod(x, y) if x.dtype.kind == "f" else np.where(y, np.fmod(x, y), x),
    "sign": lambda x: np.where(x, np.sign(x), x),
    "rsqrt": lambda x: 1 / np.sqrt(x),
}

ENTRYWISE: dict[str, Rule] = {name: _always(operation) for name, operation in _PLAIN.items()} | {
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "div": _divide,
    "erf_inv": _inverse_erf,
    "exp": _exponential,
    "integer_pow": _integer_power,
    "select_n": _select,
    "shift_right_logical": _shift_right,
}
"""Their operands need only broadcast to the shape of the result."""


def _reduction(combine: np.ufunc, equation: Equation) -> Operation | None:
    operand, axes = equation.invars[0].aval, tuple(equation.params["axes"])
    if not operand.size:
        return None
    reduce = partial(combine.reduce, dtype=operand.dtype)
    if operand.size < 512:
        return partial(reduce, axis=axes)
    # NumPy is slow along a short last axis, and adds in pairs only along the last.
    kept = [axis for axis in range(operand.ndim) if axis not in axes]
    long = math.prod(operand.shape[axis] for axis in axes) > 16
    order = [*kept, *axes] if long else [*axes, *kept]
    moved = tuple(map(order.index, axes))
    return lambda x: reduce(np.ascontiguousarray(x.transpose(order)), moved)


def _position(find: Operation, equation: Equation) -> Operation:
    (axis,), dtype = equation.params["axes"], equation.outvars[0].aval.dtype
    return lambda x: find(x, axis).astype(dtype)


def _cumulative(combine: np.ufunc, equation: Equation) -> Operation:
    axis = equation.params["axis"]
    order = (slice(None),) * axis + (slice(None, None, -1 if equation.params["reverse"] else 1),)
    dtype = equation.invars[0].aval.dtype
    wide = np.float64 if combine is np.add and dtype.kind == "f" else dtype  # as errors pile up
    return lambda x: combine.accumulate(x[order], axis, wide)[order].astype(dtype, copy=False)


def running_extreme(scan: Equation) -> Operation | None:
    """For a scan that only carries and stacks the largest or smallest value so far."""
    body = scan.params["jaxpr"].jaxpr
    if len(body.eqns) != 1 or scan.params["reverse"] or not scan.params["length"]:
        return None
    (step,), ranks = body.eqns, [atom.aval.ndim for atom in (*scan.invars, *scan.outvars)]
    wired = [*step.invars, *step.outvars, *step.outvars] == [*body.invars, *body.outvars]
    if step.primitive.name not in ("max", "min") or not wired or ranks != [0, 1, 0, 1]:
        return None
    choose: Any = _PLAIN[step.primitive.name]
    return lambda first, x: [(found := choose.accumulate(choose(first, x)))[-1], found]


def _product(equation: Equation) -> Operation:
    (summed, batch), result = equation.params["dimension_numbers"], equation.outvars[0].aval

    def as_matrices(side: int) -> Operation:
        shape = equation.invars[side].aval.shape
        own = [axis for axis in range(len(shape)) if axis not in (*batch[side], *summed[side])]
        groups = batch[side], *((summed[side], own) if side else (own, summed[side]))
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        return lambda x: x.transpose(order).reshape(sizes).astype(result.dtype, copy=False)

    left, right = as_matrices(0), as_matrices(1)
    inner = math.prod(equation.invars[0].aval.shape[axis] for axis in summed[0])
    multiply: Operation = np.multiply if inner == 1 else np.matmul
    return lambda x, y: multiply(left(x), right(y)).reshape(result.shape)


def _sort(equation: Equation) -> Operation:
    axis, keys = equation.params["dimension"], equation.params["num_keys"]

    def sort(*operands: Any) -> list[Any]:
        order = np.lexsort(operands[:keys][::-1], axis)
        return [np.take_along_axis(operand, order, axis) for operand in operands]

    return sort


def _iota(equation: Equation) -> Operation:
    result, axis = equation.outvars[0].aval, equation.params["dimension"]
    steps = np.arange(result.shape[axis], dtype=result.dtype)
    return lambda: np.broadcast_to(steps.reshape(-1, *[1] * (result.ndim - axis - 1)), result.shape)


def _platform(equation: Equation) -> Operation:
    names = [own or ("cpu",) for own in equation.params["platforms"]]  # None is the default
    return lambda: np.int32(["cpu" in own for own in names].index(True))


ARITHMETIC: dict[str, Rule] = {
    "argmax": partial(_position, np.argmax),
    "argmin": partial(_position, np.argmin),
    "cummax": partial(_cumulative, np.maximum),
    "cummin": partial(_cumulative, np.minimum),
    "cumprod": partial(_cumulative, np.multiply),
    "cumsum": partial(_cumulative, np.add),
    "dot_general": _product,
    "iota": _iota,
    "platform_index": _platform,
    "reduce_and": partial(_reduction, np.bitwise_and),
    "reduce_max": partial(_reduction, np.maximum),
    "reduce_min": partial(_reduction, np.minimum),
    "reduce_or": partial(_reduction, np.bitwise_or),
    "reduce_prod": partial(_reduction, np.multiply),
    "reduce_sum": partial(_reduction, np.add),
    "sort": _sort,
}
