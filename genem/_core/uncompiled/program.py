"""A jaxpr as a list of NumPy calls, with constants folded and nothing computed twice.

What NumPy lacks, and a loop with many turns, is compiled by itself. Which is which depends on the
arguments alone, so equal calls give equal results.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from operator import itemgetter, methodcaller
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from genem._core.runtime import apply, called_jaxpr, scan_layout
from genem._core.threads import in_order, single_threaded_blas
from genem._core.uncompiled import keys
from genem._core.uncompiled.cost import callback_p, is_long, most_turns, shares_cores
from genem._core.uncompiled.factorisations import FACTORISATIONS, or_else
from genem._core.uncompiled.indexing import INDEXING
from genem._core.uncompiled.operations import (
    ARITHMETIC,
    ENTRYWISE,
    Equation,
    Operation,
    running_extreme,
)

Jit = Callable[[Callable[..., Any]], Callable[..., Any]]


class Usage(NamedTuple):
    calls: float  # that are usual
    jit: Jit  # for what is compiled by itself


_RULES = ENTRYWISE | ARITHMETIC | INDEXING | keys.RANDOM
_IDENTITIES = {"copy", "device_put", "name", "optimization_barrier", "stop_gradient"}
_OPTIONS = frozenset(
    """axes axis bit_width broadcast_dimensions dimension dimension_numbers dimensions dtype
    fill_value impl index_dtype indices_are_sorted is_stable limit_indices mode new_dtype new_sizes
    num_keys num_streams padding_config permutation platforms precision preferred_element_type reps
    reverse shape sizes slice_sizes start_indices strides unique_indices update_consts update_jaxpr
    weak_type y
    """.split()  # noqa: SIM905
)


def uncompiled(jaxpr: Any, constants: Any, usage: Usage, invariant: int = 0) -> Callable[..., Any]:
    """From the first few operands, which are `invariant`, to a function of the others.

    Its results are NumPy's own, unless they are keys.
    """
    program = _Program(SimpleNamespace(jaxpr=jaxpr, consts=constants), usage, invariant)
    ins, outs = ([atom.aval for atom in atoms] for atoms in (jaxpr.invars, jaxpr.outvars))

    def run(body: Callable[..., list[Any]], operands: Sequence[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            results = body(*map(_to_numpy, operands, ins[invariant:]))
        return [
            keys.as_jax(value) if keys.is_key(like.dtype) else np.array(value)
            for value, like in zip(results, outs, strict=True)
        ]

    return lambda *first: partial(run, program.given(*map(_to_numpy, first, ins)))


def in_numpy(equation: Equation) -> Operation | None:
    """What it computes, if there is a rule for that."""
    rule = _RULES.get(equation.primitive.name)
    return rule(equation) if rule and is_understood(equation) else None


def drop_compiled_operations() -> None:
    _alone.cache_clear()


def _to_numpy(value: Any, like: Any) -> Any:
    if keys.is_key(like.dtype):
        return keys.packed(np.asarray(jax.random.key_data(value)))
    return np.asarray(value, like.dtype)[()] if isinstance(like.dtype, np.dtype) else value


class _Program:
    """Values are known by their places in a list. Each need only broadcast to its full shape."""

    def __init__(self, closed: Any, usage: Usage, invariant: int = 0) -> None:
        """The first few operands may be `invariant` in a loop."""
        self._usage, self._constants, self._shapes = usage, list[Any](), list[Any]()
        self._steps: list[tuple[Operation, Sequence[int], int]] = []
        self._seen: dict[Any, int] = {}
        self._effects: list[int] = []  # steps that are taken although nothing reads them
        inputs = [self._new(atom.aval.shape) for atom in closed.jaxpr.invars]
        with np.errstate(all="ignore"):
            found = self._add(closed, inputs)
        self._results = [*map(self._in_full, found, (atom.aval for atom in closed.jaxpr.outvars))]
        varying, wanted = {*inputs[invariant:], *self._effects}, {*self._results, *self._effects}
        for _, ins, out in self._steps:
            if not varying.isdisjoint(ins):
                varying.add(out)
        self._each_time = _calls([step for step in self._steps if step[2] in varying], wanted)
        self._once = _calls([step for step in self._steps if step[2] not in varying], wanted)
        self._constants = [c if i in wanted else None for i, c in enumerate(self._constants)]
        del self._steps, self._seen, self._shapes

    def given(self, *invariant: Any) -> Callable[..., list[Any]]:
        """As a function of the other operands. What these alone decide is computed once."""
        first, known = len(invariant), list[Any]()

        def run(*others: Any) -> list[Any]:
            if not known:  # two threads may both find so
                known[:] = _executed(self._once, [*invariant, *self._constants[first:]])
            values = known.copy()
            values[first : first + len(others)] = others
            return [*map(_executed(self._each_time, values).__getitem__, self._results)]

        return run

    def _add(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = map(self._constant, getattr(closed, "consts", ()), jaxpr.constvars)
        places = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atoms: Any) -> list[int]:
            return [self._constant(a.val, a) if type(a) is Literal else places[a] for a in atoms]

        for equation in jaxpr.eqns:
            outs = self._equation(equation, read(equation.invars))
            places.update(zip(equation.outvars, outs, strict=True))
        return read(jaxpr.outvars)

    def _equation(self, equation: Equation, ins: list[int]) -> list[int]:
        """The places of its results. Calls, copies and broadcasts compute nothing."""
        name, options = equation.primitive.name, equation.params
        if (inner := called_jaxpr(equation)) is not None:
            return self._add(inner, ins)
        if name in _IDENTITIES or (name == "convert_element_type" and _keeps_type(equation)):
            return ins
        if name in ("cond", "select_n") and (which := self._constants[ins[0]]) is not None:
            if name == "cond":
                return self._add(options["branches"][which], ins[1:])
            if which.size == 1:
                return [ins[1:][int(which.item())]]
        axes = options.get("broadcast_dimensions", ())
        if name == "broadcast_in_dim" and sorted(axes) == list(axes):
            own = dict(zip(axes[::-1], self._shapes[ins[0]][::-1], strict=False))
            return [self._reshaped(ins[0], [own.get(a, 1) for a in range(len(options["shape"]))])]
        return self._operation(equation, ins)

    def _operation(self, equation: Equation, ins: list[int]) -> list[int]:
        shape: Any
        name, operation = equation.primitive.name, in_numpy(equation)
        if operation and name in ENTRYWISE:
            shape = _broadcast(*(self._shapes[place] for place in ins))
        else:
            ins = [*map(self._in_full, ins, (atom.aval for atom in equation.invars))]
            shape = None if equation.primitive.multiple_results else equation.outvars[0].aval.shape
        folds, key = operation is not None, object() if equation.effects else _identity(equation)
        operation = operation or _LOOPS.get(name, _compiled)(equation, self._usage)
        if name in FACTORISATIONS:
            operation = or_else(FACTORISATIONS[name], operation)
        out = self._step(key, operation, ins, shape, folds)
        if equation.effects:
            self._effects.append(out)
        if shape is not None:
            return [out]
        shapes = enumerate(atom.aval.shape for atom in equation.outvars)
        return [self._step(i, partial(_result, i), [out], shape) for i, shape in shapes]

    def _step(
        self, key: Any, operation: Operation, ins: Sequence[int], shape: Any, folds: bool = True
    ) -> int:
        if (key := (key, *ins)) not in self._seen:
            operands = [self._constants[place] for place in ins]
            if folds and all(operand is not None for operand in operands):
                self._seen[key] = self._new(shape, operation(*operands))
            else:
                self._seen[key] = self._new(shape)
                self._steps.append((operation, ins, self._seen[key]))
        return self._seen[key]

    def _reshaped(self, place: int, shape: list[int]) -> int:
        own = tuple(shape[next((i for i, n in enumerate(shape) if n != 1), len(shape)) :])
        if own == self._shapes[place]:
            return place
        return self._step(("reshape", own), methodcaller("reshape", own), [place], own)

    def _in_full(self, place: int, like: Any) -> int:
        if (shape := like.shape) == self._shapes[place]:
            return place
        if like.size == np.prod(self._shapes[place]):
            return self._step(("reshape", shape), methodcaller("reshape", shape), [place], shape)
        return self._step(("full", shape), partial(np.broadcast_to, shape=shape), [place], shape)

    def _constant(self, value: Any, atom: Any) -> int:
        value = _to_numpy(value, atom.aval).copy()  # its owner may change it
        key = (value.dtype, value.tobytes()) if isinstance(value, np.generic) else object()
        return self._step(key, lambda: value, [], value.shape)

    def _new(self, shape: Any, constant: Any = None) -> int:
        self._shapes.append(shape)
        self._constants.append(constant)
        return len(self._shapes) - 1


def _calls(steps: list[Any], wanted: set[int]) -> list[Any]:
    """The steps to what is `wanted`, which they extend, each with the values that it reads last."""
    calls = []
    for operation, ins, out in reversed(steps):
        if out in wanted:
            calls.append((operation, _reader(ins), out, tuple(set(ins) - wanted)))
            wanted.update(ins)
    return calls[::-1]


def _reader(places: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """Of the values at these places. For fewer than two, only a slice gives a sequence."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


def _executed(calls: list[Any], values: list[Any]) -> list[Any]:
    for operation, read, out, last_used in calls:
        operands = tuple(read(values))
        for place in last_used:  # so that NumPy may write the result over a large operand
            values[place] = None
        values[out] = operation(*operands)
    return values


_broadcast = cache(np.broadcast_shapes)


def is_understood(equation: Equation) -> bool:
    """An option that a later JAX has added may change what a primitive does."""
    return all(name in _OPTIONS or value is None for name, value in equation.params.items())


def _result(index: int, results: Any) -> Any:
    return (results if isinstance(results, list | tuple) else [results])[index]


def _keeps_type(equation: Equation) -> bool:
    return bool(equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype)


def _identity(equation: Equation) -> Any:
    """Equal for equations that do the same to equal operands."""
    return equation.primitive, *equation.params.items()


def _compiled(equation: Equation, usage: Usage) -> Operation:
    ins, outs = ([atom.aval for atom in atoms] for atoms in (equation.invars, equation.outvars))
    is_callback = equation.primitive is callback_p
    compiled = (
        equation.params["function"] if is_callback else _alone(usage.jit, *_identity(equation))
    )

    def run(*operands: Any) -> Any:
        given = zip(operands, ins, strict=True)
        found = compiled([keys.as_jax(x) if keys.is_key(like.dtype) else x for x, like in given])
        results = [*map(_to_numpy, found, outs)]
        return results if equation.primitive.multiple_results else results[0]

    return run


@lru_cache(maxsize=256)
def _alone(jit: Jit, primitive: Any, *options: Any) -> Callable[..., Any]:
    equation: Equation = SimpleNamespace(primitive=primitive, params=dict(options))
    return jit(partial(apply, equation))


def _scan(equation: Equation, usage: Usage) -> Operation:
    inner, length = equation.params["jaxpr"], equation.params["length"]
    if accumulated := running_extreme(equation):
        return accumulated
    if not length or is_long(equation, usage.calls):
        return _compiled(equation, usage)
    (whole, carried), order = scan_layout(equation), -1 if equation.params["reverse"] else 1
    if not carried and usage.calls < 1 and shares_cores(equation):  # a search uses them itself
        return _on_all_cores(_Program(inner, usage._replace(calls=1), whole), whole, length)
    program = _Program(inner, usage, whole - carried)

    def run(*operands: Any) -> list[Any]:
        body = program.given(*operands[: whole - carried])
        carry = operands[whole - carried : whole]
        # A list for each turn would set off Python's garbage collector, which takes far longer.
        stacks: list[list[Any]] = [[] for _ in equation.outvars[carried:]]
        for index in range(length)[::order]:
            results = body(*carry, *(array[index] for array in operands[whole:]))
            carry = tuple(results[:carried])
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack.append(result)
        return [*carry, *(np.array(stack[::order]) for stack in stacks)]

    return run


def _on_all_cores(program: _Program, whole: int, length: int) -> Operation:
    """A scan that carries nothing from turn to turn."""

    def run(*operands: Any) -> list[Any]:
        body = program.given(*operands[:whole])

        def turn(index: int) -> list[Any]:
            with np.errstate(all="ignore"):
                return body(*(array[index] for array in operands[whole:]))

        with single_threaded_blas():
            found = dict(in_order(turn, range(length)))
        return [*map(np.stack, zip(*found.values(), strict=True))]

    return run


def _while(equation: Equation, usage: Usage) -> Operation:
    inner = [equation.params[f"{name}_jaxpr"] for name in ("cond", "body")]
    most, rest = most_turns(equation), _compiled(equation, usage)
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    programs = _Program(inner[0], usage, first), _Program(inner[1], usage, second - first)
    in_batch = bool(inner[0].out_avals[0].shape)  # under vmap, with a condition for each member

    def run(*operands: Any) -> Sequence[Any]:
        condition = programs[0].given(*operands[:first])
        body = programs[1].given(*operands[first:second])
        carry: Sequence[Any] = operands[second:]
        for _ in range(most):
            if not (going := condition(*carry)[0]).any():
                return carry
            new = body(*carry)
            carry = [*map(partial(_for_members, going), new, carry)] if in_batch else new
        return rest(*operands[:second], *carry)

    return run


def _for_members(flags: Any, if_true: Any, if_false: Any) -> Any:
    """`where`, with the flags along the first axes."""
    return np.where(flags.T, if_true.T, if_false.T).T


def _cond(equation: Equation, usage: Usage) -> Operation:
    branch = cache(lambda index: _Program(equation.params["branches"][index], usage))
    return lambda index, *operands: branch(int(index)).given()(*operands)


_LOOPS = {"scan": _scan, "while": _while, "cond": _cond}
