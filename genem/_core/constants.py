"""Traces that do not hold on to JAX's conversions of a user's NumPy arrays.

JAX converts such an array once, and reuses the result for as long as anything refers to it. A later
trace would then miss a change in the array's values, or get it in the wrong precision.
"""

import gc
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from genem._core.runtime import real

T = TypeVar("T")

# The conversions that are still in memory, by the precision of the trace that read them.
_in_single, _in_double = WeakValueDictionary[int, Any](), WeakValueDictionary[int, Any]()


def with_copied_constants(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same jaxpr with copies of its NumPy constants, so that it is safe to keep."""

    def copied(array: np.ndarray) -> np.ndarray:
        (_in_single if real() == np.float32 else _in_double)[id(array)] = array
        return array.copy()

    copies = [copied(item) if isinstance(item, np.ndarray) else item for item in closed.consts]
    return closed.replace(consts=copies)


def on_copied_constants(function: Callable[[], T]) -> T:
    """`function()` on copies of the NumPy arrays that it reads, for a trace that will be kept."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jaxpr_as_fun(with_copied_constants(closed))()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def release_conversions() -> None:
    """Collect garbage, if it may hold a conversion that the next trace must not reuse.

    A float64 conversion is a view of the array, so another float64 trace may reuse it.
    """
    if _in_single or (_in_double and real() == np.float32):
        _in_single.clear()
        _in_double.clear()
        gc.collect()
