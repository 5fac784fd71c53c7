"""Traces that do not hold on to JAX's conversions of a user's NumPy arrays.

JAX converts such an array once, and reuses the result for as long as anything refers to it. A later
trace would then miss a change in the array's values, or get it in the wrong precision.
"""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import getweakrefcount

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from genem._core.simplification import rewritten_call

T = TypeVar("T")


def with_copied_constants(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same jaxpr with copies of its NumPy constants, so that it is safe to keep."""

    def copied(item: Any) -> Any:
        if isinstance(item, Literal) and is_reused(item.val):  # an array without axes
            return Literal(item.val.copy(), item.aval)
        return item.copy() if isinstance(item, np.ndarray) else item

    equations = [each.replace(invars=[*map(copied, each.invars)]) for each in closed.jaxpr.eqns]
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), [*map(copied, closed.consts)])


def on_copied_constants(function: Callable[[], T]) -> T:
    """`function()` on copies of the NumPy arrays that it reads, for a trace that will be kept."""
    return rewritten_call(with_copied_constants, function)


def is_reused(value: Any) -> bool:
    """JAX keeps a weak reference to a conversion for as long as the original exists."""
    return isinstance(value, np.ndarray) and getweakrefcount(value) > 0
