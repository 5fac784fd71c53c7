"""What differs between an eager call and one inside the caller's `jit`, `vmap` or `grad`."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, get_opaque_trace_state
from jax.typing import ArrayLike, DTypeLike

from genem._core.errors import InputError

T = TypeVar("T")

_CALLS = {
    **dict.fromkeys(("jit", "checkpoint", "remat2"), "jaxpr"),
    **dict.fromkeys(("call", "closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}


def transformed() -> bool:
    """Whether a JAX transformation is active."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


def is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def traced(tree: Any) -> bool:
    """Tell whether some value is unknown until run time, as under `jit` or `vmap`.

    Args:
        tree: an array, or a pytree of arrays.

    Returns:
        False if NumPy can read every value.

    Example:
        >>> traced(np.ones(3))
        False
    """
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: Any) -> Any:
    """NumPy where the values are known, so that nothing is compiled; otherwise `jax.numpy`."""
    return jnp if traced(trees) else np


def to_host(tree: T) -> T:
    """Known values as NumPy's: a JAX float64 would drop to float32 outside its scope."""
    return jax.tree.map(lambda leaf: leaf if traced(leaf) else np.array(leaf)[()], tree)


def precision(dtype: DTypeLike | None) -> AbstractContextManager[Any]:
    """Set the floating-point type in which JAX computes, as each of genem's calls does.

    Args:
        dtype: float32 or float64. None is float64, or inside `jit` or `vmap` the caller's type.

    Returns:
        A context manager.

    Example:
        >>> with precision("float32"):
        ...     print(jnp.ones(3).dtype)
        float32
    """
    if dtype is None:
        return nullcontext() if transformed() else jax.enable_x64(True)
    try:
        double = {"float32": False, "float64": True}[np.dtype(dtype).name]
    except (KeyError, TypeError):
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}.") from None
    if transformed() and double and real() != np.float64:
        raise InputError(
            "dtype=float64 comes too late inside jit, vmap or grad, where the inputs are already "
            "float32. Make the whole call under `with jax.enable_x64():`."
        )
    return jax.enable_x64(double)


def real() -> np.dtype:
    """The floating-point type in force."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """Find the relative rounding error of the floating-point type in force.

    Returns:
        The machine epsilon, from which a model's tolerances should be made.

    Example:
        >>> with precision("float64"):
        ...     print(epsilon() == 2**-52)
        True
    """
    return float(np.finfo(real()).eps)


def by_precision(double: float, single: float) -> float:
    """The tolerance that suits the floating-point type in force."""
    return double if real() == np.float64 else single


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`where` over two pytrees."""
    if not traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def computed_once(*flags: Any) -> tuple[Array, ...]:
    """The same flags. XLA would copy all the arithmetic behind one into each of its uses, and
    compile it there again, unless that ends in an operation that it thinks costly."""
    return tuple(jnp.sqrt(jnp.array(flags, np.float32)) > 0)


def stack(tree: T) -> T:
    """A stack of one."""
    return jax.tree.map(lambda leaf: leaf[None], to_host(tree))


def entry(stacked: T, index: Any) -> T:
    """One of several pytrees that were stacked along a first axis."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def for_each(function: Callable[[Array], T], values: Array) -> T:
    """`vmap`, but for one value without the time that it takes to trace."""
    return entry(function(values[0]), None) if len(values) == 1 else jax.vmap(function)(values)


def split(vector: Array, shapes: dict[T, tuple[int, ...]], xp: Any = jnp) -> dict[T, Array]:
    """Consecutive entries as arrays of these shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = zip(shapes.items(), xp.split(xp.ravel(vector), ends[:-1]), strict=True)
    return {name: part.reshape(shape) for (name, shape), part in parts}


def apply(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def called_jaxpr(equation: JaxprEqn) -> Any:
    """The body of a plain call, such as `jit` or a function with its own derivative; or None."""
    name = _CALLS.get(equation.primitive.name)
    return name and equation.params[name]


def scan_layout(equation: JaxprEqn) -> tuple[int, int]:
    """How many of its operands are passed whole to each step, and how many of those are carried."""
    inner = equation.params["jaxpr"]
    # What is scanned, or stacked, has one more axis outside than inside.
    whole, carried = (
        sum(outside.aval.ndim == inside.ndim for outside, inside in zip(*pair, strict=True))
        for pair in ((equation.invars, inner.in_avals), (equation.outvars, inner.out_avals))
    )
    return whole, carried


def without_running(function: Callable[[], T]) -> T:
    """What `function` finds out from shapes alone."""
    found = []
    jax.eval_shape(lambda: found.append(function()))
    return found[0]


def zeros_like_result(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros shaped as `function(*arguments)`, which is not run."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


@jax.custom_batching.custom_vmap
def any_in_batch(condition: Array) -> Array:
    """One answer for the whole batch of a `vmap`, so that a loop need not mask its whole state."""
    return condition


@any_in_batch.def_vmap
def _any_in_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return any_in_batch(condition.any(0)), False


@jax.custom_batching.custom_vmap
def only_in_batch(condition: Array) -> Array:
    """`condition` under `vmap`, and otherwise false.

    A loop on `any_in_batch` can meet a member that has ended only if there is a batch.
    """
    return jnp.zeros_like(condition)


@only_in_batch.def_vmap
def _only_in_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]


def when(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`. Under `vmap` too, it runs only if some of the batch need it."""
    if not traced(condition):
        return compute() if condition else otherwise
    found = jax.lax.cond(any_in_batch(condition), compute, lambda: otherwise)
    return select(only_in_batch(~jnp.asarray(condition)), otherwise, found)


def repeated_while(holds: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """A `while_loop`, which is Python's own outside a transformation."""
    if transformed():
        return jax.lax.while_loop(holds, step, state)
    while holds(state):
        state = step(state)
    return state


def not_differentiable(tree: T, what: str) -> T:
    """Refuse derivatives of an iteration, which would depend on where it happened to stop."""

    def refuse(*_: Any) -> Any:
        raise NotImplementedError(
            f"{what} is not differentiable. Apply jax.lax.stop_gradient to its inputs."
        )

    identity = jax.custom_jvp(lambda value: value)
    identity.defjvp(refuse)
    return identity(tree)
