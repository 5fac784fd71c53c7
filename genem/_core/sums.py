"""Sums over blocks, and their derivatives, in the memory of one block."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from genem._core.runtime import entry

T = TypeVar("T")


def sum_over(function: Callable[[Any], T], stacked: Any, wanted: Array | None = None) -> T:
    """The sum of `function` along the first axis. It skips the blocks that are not `wanted`."""
    if len(jax.tree.leaves(stacked)[0]) == 1:
        return function(entry(stacked, 0))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(_one_of(stacked))
    add_up = _scalar_sum if [a.shape for a in closed.out_avals] == [()] else _sums
    sums = add_up(closed.jaxpr, closed.consts, jax.tree.leaves(stacked), wanted)
    return jax.tree.unflatten(jax.tree.structure(shapes), sums)


def map_over(function: Callable[[Any], T], stacked: Any, wanted: Array | None = None) -> T:
    """`function` along the first axis. The blocks that are not `wanted` get zeros."""
    if len(jax.tree.leaves(stacked)[0]) == 1:
        return entry(function(entry(stacked, 0)), None)
    return _scan(lambda block: ((), function(block)), stacked, wanted)[1]


def with_some(function: Callable[..., T], arguments: Sequence[Any], places: list[int]) -> Any:
    """`function` of a list of the arguments at these places, with the others held."""

    def of_some(some: Sequence[Any]) -> T:
        return function(
            *(dict(enumerate(arguments)) | dict(zip(places, some, strict=True))).values()
        )

    return of_some


def _one_of(stacked: Any) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], jax.typeof(a).dtype), stacked)


def _scan(function: Callable[[Any], tuple[Any, Any]], stacked: Any, wanted: Any) -> tuple[Any, Any]:
    """The sum of the first result, and the stack of the second."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(_one_of(stacked))

    def zeros(like: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)

    @partial(jax.checkpoint, prevent_cse=False)
    def term(block: Any, is_wanted: Any) -> Any:
        def compute() -> Any:
            found = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(block))
            return jax.tree.unflatten(jax.tree.structure(shapes), found)

        return (
            compute() if wanted is None else jax.lax.cond(is_wanted, compute, lambda: zeros(shapes))
        )

    def add(sums: Any, pair: Any) -> tuple[Any, Any]:
        terms, own = term(*pair)
        return jax.tree.map(operator.add, sums, terms), own

    return jax.lax.scan(add, zeros(shapes[0]), (stacked, wanted))


def _sums(jaxpr: Any, shared: Any, stacked: Any, wanted: Any) -> list[Array]:
    return _scan(lambda block: (jax.core.eval_jaxpr(jaxpr, shared, *block), ()), stacked, wanted)[0]


_scalar_sum = jax.custom_jvp(_sums, nondiff_argnums=(0,))


@partial(_scalar_sum.defjvp, symbolic_zeros=True)
def _derivative(jaxpr: Any, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    """Each block gives its gradient with its value, so that one pass does the work of two."""
    shared, stacked, wanted = primals
    changes = [*tangents[0], *tangents[1]]
    moving = [i for i, change in enumerate(changes) if type(change) is not SymbolicZero]
    count = sum(place < len(shared) for place in moving)

    def term(*operands: Any) -> Array:
        return jax.core.eval_jaxpr(jaxpr, operands[: len(shared)], *operands[len(shared) :])[0]

    def of_block(block: Any) -> tuple[Any, Any]:
        operands = [*shared, *block]
        function = with_some(term, operands, moving)
        value, slopes = jax.value_and_grad(function)([operands[place] for place in moving])
        return (value, slopes[:count]), slopes[count:]

    (value, slopes), own = _scan(of_block, stacked, wanted)
    return [value], [along([*slopes, *own], [changes[place] for place in moving], value)]


def along(gradients: Sequence[Array], changes: Sequence[Array], value: Array) -> Array:
    """The directional derivative, in the type of the function's value."""
    terms = ((slope * change).sum() for slope, change in zip(gradients, changes, strict=True))
    return jnp.asarray(sum(terms), value.dtype)
