"""Integers from the data that would overflow, as a year cubed does in 32 bits."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from genem._core.interpreter import equations_in, interpret, move, moved_operands
from genem._core.runtime import apply, real

_PRODUCTS = frozenset(("mul", "square", "integer_pow", "dot_general", "reduce_prod", "cumprod"))
_ARITHMETIC = _PRODUCTS | {"add", "sub", "neg", "abs", "max", "min", "reduce_sum", "cumsum"}
_FROM_DATA = object()  # the tag of an integer that no product has yet made large


def is_integer_product(equation: JaxprEqn) -> bool:
    by_one = any(isinstance(a, Literal) and np.all(a.val == 1) for a in equation.invars)
    is_product = equation.primitive.name in _PRODUCTS and not by_one
    return is_product and _is_integer(equation.outvars[0].aval)


def multiplies_integers(jaxpr: Jaxpr) -> bool:
    return any(map(is_integer_product, equations_in(jaxpr)))


def without_overflow(function: Callable[[Any], Any], row: Any, sink: Any = None) -> Any:
    """`function(row)`, where a product of the row's integers is also taken in floating point.

    That value is used once the integer is cast to a float, or is passed to the primitive `sink`.
    """

    def rule(equation: JaxprEqn, operands: list, tags: list) -> tuple[list, list]:
        name, large = equation.primitive.name, [t is not None and t is not _FROM_DATA for t in tags]
        best = [t if is_large else a for a, t, is_large in zip(operands, tags, large, strict=True)]
        if equation.primitive is sink:
            return apply(equation, best), [_FROM_DATA]  # `observe` returns its value
        results = apply(equation, operands)
        if name == "convert_element_type" and large[0] and results[0].dtype.kind == "f":
            return [tags[0].astype(results[0].dtype)], [None]
        if not all(map(_is_integer, results)):
            return results, [None] * len(results)
        floats = [jnp.asarray(value, real()) for value in best]
        if name in _PRODUCTS or (name in _ARITHMETIC and any(large)):
            kept = {"preferred_element_type": None} if name == "dot_general" else {}
            return results, apply(equation.replace(params=equation.params | kept), floats)
        if name == "convert_element_type" and large[0]:
            return results, tags
        if any(large[i] for i in moved_operands(equation)):
            return results, move(equation, operands, [floats[i] for i in moved_operands(equation)])
        return results, [_FROM_DATA] * len(results)

    tags = [_FROM_DATA if _is_integer(leaf) else None for leaf in jax.tree.leaves(row)]
    return jax.tree.map(lambda leaf: leaf.value, interpret(function, row, tags, rule))


def _is_integer(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.signedinteger)
