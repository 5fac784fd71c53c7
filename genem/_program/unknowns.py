"""Missing cells, followed through a computation entry by entry.

A real NaN vanishes in a comparison or a cast to integers, and spoils derivatives even where it is
masked. So the function runs on stand-in values, with a mask beside them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, jaxprs_in_params

from genem._core.runtime import apply
from genem._data.groups import MEMBER
from genem._program.interpreter import Tagged, compares_with_itself, interpret, move, moved_operands

_ENTRYWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    igamma igammac integer_pow is_finite le lgamma log log1p log2 logistic lt max min mul ne neg not
    or polygamma pow regularized_incomplete_beta rem round rsqrt sign sin sinh sqrt square
    stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)


def is_unknown(value: Array) -> Array:
    """Where a missing cell reaches `value`. The test is false, but `with_unknowns` answers it."""
    return jax.lax.lt(value, value)


def unknown_cells(row: Any) -> Any:
    """Shaped as the row: its NaN cells, and those that pad a group."""
    unknown = jax.tree.map(jnp.isnan, row)
    if isinstance(row, dict) and MEMBER in row:
        for name in (name for name in row if name != MEMBER and row[name].ndim):
            unknown[name] = (unknown[name].T | ~row[MEMBER]).T
    return unknown


def stand_ins(row: Any) -> Any:
    return jax.tree.map(lambda cells: jnp.where(jnp.isnan(cells), jnp.ones_like(cells), cells), row)


def with_unknowns(function: Callable[[Any], Any], row: Any) -> Any:
    """`function(row)`, whose float entries are NaN where a missing cell reaches them."""

    def marked(leaf: Tagged) -> Array:
        if leaf.tag is None or not jnp.issubdtype(leaf.value.dtype, jnp.floating):
            return leaf.value
        return jnp.where(leaf.tag, jnp.nan, leaf.value)

    masks = jax.tree.leaves(unknown_cells(row))
    return jax.tree.map(marked, interpret(function, stand_ins(row), masks, _propagate))


def _propagate(equation: JaxprEqn, operands: list, tags: list) -> tuple[list, list]:
    results = apply(equation, operands)
    if compares_with_itself(equation, "lt") or compares_with_itself(equation, "ne"):  # or isnan
        return [results[0] | tags[0] if equation.primitive.name == "ne" else tags[0]], [None]
    if equation.primitive.name == "is_finite":
        return [results[0] & ~tags[0]], [None]
    masks = [
        jnp.zeros(jnp.shape(operand), bool) if tag is None else tag
        for operand, tag in zip(operands, tags, strict=True)
    ]
    reached = _reached(equation, operands, masks)
    return results, [jnp.broadcast_to(m, r.shape) for m, r in zip(reached, results, strict=True)]


def _reached(equation: JaxprEqn, operands: list, masks: list[Array]) -> list[Array]:
    name, options, count = equation.primitive.name, equation.params, len(equation.outvars)
    if places := moved_operands(equation):
        found = move(equation, operands, [masks[i].astype(float) for i in places])
        indices = [mask for i, mask in enumerate(masks) if i not in places]
        if name == "gather":  # an index reaches the slice that it picks
            lost = jnp.expand_dims(indices[0].any(-1), options["dimension_numbers"].offset_dims)
        else:
            lost = indices[0] if name == "select_n" else _anywhere(indices)
        return [(entries != 0) | lost for entries in found]
    if _is_entrywise(equation):
        return [jnp.stack(jnp.broadcast_arrays(*masks)).any(0)] * count
    if name in ("argmax", "argmin") or (name.startswith("reduce_") and "axes" in options):
        return [masks[0].any(options["axes"])]
    if name.startswith("cum"):
        return [jax.lax.cumsum(masks[0] * 1, options["axis"], options["reverse"]) > 0]
    if name == "dot_general":
        left, right = (jnp.where(mask, jnp.nan, 1) for mask in masks)
        return [jnp.isnan(jax.lax.dot_general(left, right, options["dimension_numbers"]))]
    return [_anywhere(masks)] * count


def _is_entrywise(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
        inner = jaxprs_in_params(equation.params)
        return all(_is_entrywise(part) for jaxpr in inner for part in jaxpr.eqns)
    if name == "broadcast_in_dim":  # as NumPy would
        rank, axes = len(equation.params["shape"]), equation.params["broadcast_dimensions"]
        return axes == tuple(range(rank - len(axes), rank))
    return name in _ENTRYWISE or name == "select_n"


def _anywhere(masks: list[Array]) -> Array:
    return jnp.array([False, *(mask.any() for mask in masks)]).any()
