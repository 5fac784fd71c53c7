"""A trace of a user's code that sees its NumPy arrays as they are now.

constants.py says how JAX may reuse an old conversion. Kept traces hold copies where they can.
So each conversion is watched, and if an old one is read again, whatever holds it is dropped.
If an object of the user's still holds it, the call warns.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from genem._core.compiled import drop_compiled_code
from genem._core.constants import is_reused
from genem._core.errors import warn
from genem._core.overhead import with_less_overhead
from genem._core.runtime import real

# Those that are still in memory, by the precision of the trace that read them.
_in_single, _in_double = WeakValueDictionary[int, Any](), WeakValueDictionary[int, Any]()
_held = ContextVar[dict[int, np.ndarray]]("held")  # by the call that is under way
_not_dropped = ContextVar[set[int]]("not_dropped")  # old ones that it has had to read

_STILL_HELD = (
    "The model reads a NumPy array of which JAX keeps an old copy, for a jaxpr or a lowered "
    "function that is still in memory. If the array has changed since, this result ignores that. "
    "Delete that object, or let the model read `array.copy()`."
)


@contextmanager
def one_call() -> Iterator[None]:
    """All traces within it share one conversion of each array, which is thus the one watched."""
    held, not_dropped = _held.set(_held.get({})), _not_dropped.set(set())
    try:
        yield
        if _not_dropped.get():
            warn(_STILL_HELD)
    finally:
        _held.reset(held)
        _not_dropped.reset(not_dropped)


def with_current_arrays(trace: Callable[[], ClosedJaxpr]) -> ClosedJaxpr:
    """`trace()`, repeated if it may have read an old conversion."""
    trace = partial(with_less_overhead, trace)
    if (closed := _unless_outdated(trace)) is None:
        _collect_garbage()
        closed = _unless_outdated(trace)
    if closed is None:
        drop_compiled_code()
        closed = trace()
        _not_dropped.get(set()).update(_outdated() & _conversions_in(closed).keys())
    arrays = _conversions_in(closed)
    (_in_single if real() == np.float32 else _in_double).update(arrays)
    _held.get({}).update(arrays)
    return closed


def _outdated() -> set[int]:
    """A float64 conversion is a view of the array, so another float64 trace may reuse it."""
    if real() == np.float64:
        return set(_in_single)
    return set(_in_double) | (set(_in_single) - set(_held.get({})))


def _unless_outdated(trace: Callable[[], ClosedJaxpr]) -> ClosedJaxpr | None:
    try:
        closed = trace()
    except TypeError:  # as from an array in the wrong precision
        if _outdated():
            return None
        raise
    return None if _outdated() & _conversions_in(closed).keys() else closed


def _collect_garbage() -> None:
    for key in _outdated():
        _held.get({}).pop(key, None)
    gc.collect()


def _conversions_in(closed: ClosedJaxpr) -> dict[int, np.ndarray]:
    atoms = (atom for equation in closed.jaxpr.eqns for atom in equation.invars)
    values = [*closed.consts, *(atom.val for atom in atoms if isinstance(atom, Literal))]
    return {id(value): value for value in values if is_reused(value)}
