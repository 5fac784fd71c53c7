"""A trace of a user's code that sees its NumPy arrays as they are now.

constants.py says how JAX may reuse an old conversion. Kept traces hold copies where they can.
So each conversion is watched, and if an old one is read again, whatever holds it is dropped.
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
from genem._core.overhead import with_less_overhead
from genem._core.runtime import real

# Those that are still in memory, by the precision of the trace that read them.
_in_single, _in_double = WeakValueDictionary[int, Any](), WeakValueDictionary[int, Any]()
_held = ContextVar[dict[int, np.ndarray]]("held")  # by the call that is under way


@contextmanager
def one_call() -> Iterator[None]:
    """All traces within it share one conversion of each array, which is thus the one watched."""
    token = _held.set(_held.get({}))
    try:
        yield
    finally:
        _held.reset(token)


def with_current_arrays(trace: Callable[[], ClosedJaxpr]) -> ClosedJaxpr:
    """`trace()`, repeated if it may have read an old conversion."""
    trace = partial(with_less_overhead, trace)
    if (closed := _unless_outdated(trace)) is None:
        _collect_garbage()
        closed = _unless_outdated(trace)
    if closed is None:
        _drop_holders()
        closed = trace()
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


def _drop_holders() -> None:
    drop_compiled_code()
    for key in _outdated():  # which no cache holds
        _in_single.pop(key, None)
        _in_double.pop(key, None)


def _conversions_in(closed: ClosedJaxpr) -> dict[int, np.ndarray]:
    atoms = (atom for equation in closed.jaxpr.eqns for atom in equation.invars)
    values = [*closed.consts, *(atom.val for atom in atoms if isinstance(atom, Literal))]
    return {id(value): value for value in values if is_reused(value)}
