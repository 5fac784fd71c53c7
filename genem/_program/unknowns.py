"""Missing cells, followed through a computation entry by entry.

A real NaN vanishes in a comparison or a cast to integers, and spoils derivatives even where it is
masked. So the function runs on stand-in values, with a mask beside them.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxprs_in_params

from genem._core.interpreter import (
    Tagged,
    compares_with_itself,
    interpret,
    move,
    moved_operands,
    run_tagged,
)
from genem._core.runtime import apply, scan_layout, traced
from genem._data.groups import MEMBER

_ENTRYWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    igamma igammac integer_pow is_finite le lgamma log log1p log2 logistic lt max min mul ne neg not
    or polygamma pow regularized_incomplete_beta rem round rsqrt sign sin sinh sqrt square
    stop_gradient sub tan tanh xor complex conj imag nextafter real reduce_precision zeta
    shift_left shift_right_arithmetic shift_right_logical population_count clz""".split()  # noqa: SIM905
)


def is_unknown(value: Array) -> Array:
    """Where a missing cell reaches `value`. The test is false, but `with_unknowns` answers it."""
    return jax.lax.lt(value, value)


def unknown_cells(row: Any) -> Any:
    """Shaped as the row: its NaN cells, and those that pad a group."""
    unknown = jax.tree.map(_is_nan, row)
    if isinstance(row, dict) and MEMBER in row:
        for name in (name for name in row if name != MEMBER and row[name].ndim):
            unknown[name] = (unknown[name].T | ~row[MEMBER]).T
    return unknown


def stand_ins(row: Any) -> Any:
    return jax.tree.map(lambda cells: jnp.where(_is_nan(cells), jnp.ones_like(cells), cells), row)


def _is_nan(cells: Array) -> Array:
    is_real = jnp.issubdtype(jnp.result_type(cells), jnp.inexact)
    return jnp.isnan(cells) if is_real else jnp.zeros_like(cells, bool)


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
    reached = _through_entries(equation, operands, tags)
    if reached is None:
        reached = _reached(equation, operands, list(map(_mask, operands, tags)))
    return results, [
        m if m.shape == r.shape else jnp.broadcast_to(m, r.shape)
        for m, r in zip(reached, results, strict=True)
    ]


def _mask(operand: Any, tag: Array | None) -> Array:
    return jnp.zeros(jnp.shape(operand), bool) if tag is None else tag


def _through_entries(equation: JaxprEqn, operands: list, tags: list) -> list[Array] | None:
    """For an equation that moves entries, or takes them one by one; otherwise None."""
    name, count, places = equation.primitive.name, len(equation.outvars), moved_operands(equation)
    if not places:
        distinct = {id(tag): tag for tag in tags if tag is not None}.values()
        return [reduce(operator.or_, distinct)] * count if _is_entrywise(equation) else None
    lost = [tag for i, tag in enumerate(tags) if i not in places and tag is not None]
    if lost and name == "gather":  # an index reaches the slice that it picks
        lost = [jnp.expand_dims(lost[0].any(-1), equation.params["dimension_numbers"].offset_dims)]
    elif lost and name != "select_n":
        lost = [_anywhere(lost)]
    if all(tags[i] is None for i in places):
        return lost * count
    masks = [_mask(operands[i], tags[i]) for i in places]
    if name in ("gather", "scatter"):  # whose other arguments are typed for numbers
        found = [a != 0 for a in move(equation, operands, [mask.astype(float) for mask in masks])]
    else:
        found = move(equation, operands, masks)
    return [reduce(operator.or_, lost, entries) for entries in found]


def _reached(equation: JaxprEqn, operands: list, masks: list[Array]) -> list[Array]:
    name, options, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name in ("argmax", "argmin") or (name.startswith("reduce_") and "axes" in options):
        return [masks[0].any(options["axes"])]
    if name.startswith("cum"):
        return [jax.lax.cumsum(masks[0] * 1, options["axis"], options["reverse"]) > 0]
    if name == "dot_general":  # a constant 0, as in a contrast, stops it
        left, right = (np.asarray(a) != 0 if not traced(a) else jnp.ones(a.shape) for a in operands)
        pairs = (masks[0], right), (left, masks[1])
        axes = options["dimension_numbers"]
        first, second = (jax.lax.dot_general(a * 1.0, b * 1.0, axes) for a, b in pairs)
        return [first + second > 0]
    if name in ("sort", "top_k"):
        axis = options.get("dimension", options.get("axis", -1))
        return [jnp.stack(masks).any(0).any(axis, keepdims=True)] * count
    operands = list(map(jax.lax.stop_gradient, operands))
    if name in _COMPOUND:
        return _COMPOUND[name](equation, operands, masks)
    if inner := options.get("call_jaxpr", options.get("jaxpr") if name in _REMATS else None):
        return _through(inner, operands, masks)[1]
    return _by_nan(equation, operands, masks)


def _by_nan(equation: JaxprEqn, operands: list, masks: list[Array]) -> list[Array]:
    """Any other arithmetic, such as a solve or a convolution, shows itself where a NaN goes."""
    if equation.primitive.name.startswith("scatter"):
        axes = equation.params["dimension_numbers"]
        counts = jax.lax.scatter_add(masks[0] * 1, operands[1], masks[2] * 1, axes, mode="drop")
        return [(counts > 0) | masks[1].any()]
    inexact = [jnp.issubdtype(jnp.result_type(a), jnp.inexact) for a in operands]
    triples = list(zip(operands, masks, inexact, strict=True))
    results = apply(equation, [jnp.where(m, jnp.nan, a) if holds else a for a, m, holds in triples])
    others = _anywhere([mask for _, mask, holds in triples if not holds])
    return [
        jnp.isnan(r) | others if jnp.issubdtype(r.dtype, jnp.inexact) else _anywhere(masks)
        for r in results
    ]


def _through(inner: Any, operands: Sequence[Any], masks: Sequence[Any]) -> tuple[list, list]:
    closed = inner if isinstance(inner, ClosedJaxpr) else ClosedJaxpr(inner, ())
    results, tags = run_tagged(closed, list(operands), list(masks), _propagate)
    return results, list(map(_mask, results, tags))


def _scan(equation: JaxprEqn, operands: list, masks: list[Array]) -> list[Array]:
    options, (whole, carried) = equation.params, scan_layout(equation)
    constant, both = whole - carried, (operands, masks)

    def step(carry: Any, sliced: Any) -> Any:
        given = ([*a[:constant], *b, *c] for a, b, c in zip(both, carry, sliced, strict=True))
        results, tags = _through(options["jaxpr"], *given)
        return (results[:carried], tags[:carried]), tags[carried:]

    start, rest = tuple(a[constant:whole] for a in both), tuple(a[whole:] for a in both)
    (_, last), stacked = jax.lax.scan(step, start, rest, options["length"], options["reverse"])
    return [*last, *stacked]


def _while(equation: JaxprEqn, operands: list, masks: list[Array]) -> list[Array]:
    """How long it runs is unknown to its counters, but an iteration over entries keeps each."""
    options, both = equation.params, (operands, masks)
    first = options["cond_nconsts"]
    second = first + options["body_nconsts"]

    def run(part: str, constants: slice, carry: Any) -> tuple[list, list]:
        given = ([*a[constants], *b] for a, b in zip(both, carry, strict=True))
        return _through(options[f"{part}_jaxpr"], *given)

    end = jax.lax.while_loop(
        lambda carry: run("cond", slice(first), carry)[0][0],
        partial(run, "body", slice(first, second)),
        (operands[second:], masks[second:]),
    )
    unsure = run("cond", slice(first), end)[1][0]
    return [mask | (unsure & ~mask.any()) if mask.size > 1 else mask | unsure for mask in end[1]]


def _cond(equation: JaxprEqn, operands: list, masks: list[Array]) -> list[Array]:
    def of_branch(branch: Any) -> list[Array]:
        return _through(branch, operands[1:], masks[1:])[1]

    branches = [partial(of_branch, branch) for branch in equation.params["branches"]]
    return [mask | masks[0] for mask in jax.lax.switch(operands[0], branches)]


_COMPOUND = {"scan": _scan, "while": _while, "cond": _cond}
_REMATS = ("checkpoint", "remat", "remat2")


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
    return reduce(operator.or_, map(jnp.any, masks), jnp.array(False))
