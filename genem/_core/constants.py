"""Traces that do not hold on to JAX's conversions of a user's NumPy arrays.

JAX converts such an array once, and reuses the result for as long as anything refers to it. A later
trace would then miss a change in the array's values, or get it in the wrong precision.
"""

import gc
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakValueDictionary, getweakrefcount

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from genem._core.runtime import real

T = TypeVar("T")

# The conversions that are still in memory, by the precision of the trace that read them.
_in_single, _in_double = WeakValueDictionary[int, Any](), WeakValueDictionary[int, Any]()
_of_latest_call: dict[int, np.ndarray] = {}  # held, so that its other traces make no new ones


def note_conversions(closed: ClosedJaxpr) -> None:
    """Watch the NumPy arrays that a trace of a user's code has read."""
    atoms = (atom for equation in closed.jaxpr.eqns for atom in equation.invars)
    values = [*closed.consts, *(atom.val for atom in atoms if isinstance(atom, Literal))]
    arrays = {id(value): value for value in values if _is_reused(value)}
    (_in_single if real() == np.float32 else _in_double).update(arrays)
    _of_latest_call.update(arrays)


def release_conversions(drop_compiled_code: Callable[[], None]) -> None:
    """Free those that the next trace must not reuse, with any compiled code that holds one.

    A float64 conversion is a view of the array, so another float64 trace may reuse it.
    """
    _of_latest_call.clear()
    unfit = [_in_single, _in_double] if real() == np.float32 else [_in_single]
    if any(unfit):
        gc.collect()
    if any(unfit):
        drop_compiled_code()
        gc.collect()
    for conversions in unfit:
        conversions.clear()


def with_copied_constants(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same jaxpr with copies of its NumPy constants, so that it is safe to keep."""

    def copied(item: Any) -> Any:
        if isinstance(item, Literal) and _is_reused(item.val):  # an array without axes
            return Literal(item.val.copy(), item.aval)
        return item.copy() if isinstance(item, np.ndarray) else item

    equations = [each.replace(invars=[*map(copied, each.invars)]) for each in closed.jaxpr.eqns]
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), [*map(copied, closed.consts)])


def on_copied_constants(function: Callable[[], T]) -> T:
    """`function()` on copies of the NumPy arrays that it reads, for a trace that will be kept."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jaxpr_as_fun(with_copied_constants(closed))()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_reused(value: Any) -> bool:
    """JAX keeps a weak reference to a conversion for as long as the original exists."""
    return isinstance(value, np.ndarray) and getweakrefcount(value) > 0
