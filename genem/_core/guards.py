"""Compiled code serves a user's object only while the object still computes the same.

While genem traces, each use that it makes of the object is noted as a guard: the attribute read or
the method called, the shapes of the arguments, and the fingerprint of the outcome. A later call
traces those same uses again, and gets the compiled code only if every fingerprint is unchanged.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from operator import itemgetter
from threading import Lock
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint

from genem._core.conversions import with_current_arrays
from genem._core.copies import Copy, copy_of, name_of
from genem._core.errors import warn
from genem._core.fingerprint import (
    Fingerprint,
    fingerprint,
    leave_in_trace,
    placeholder,
    shapes_of,
    trace_methods,
)
from genem._core.runtime import real

_MOST_VERSIONS = 8  # of one object, whose compiled code can be found again
_MOST_GUARDS = 100  # in one version: past this, checking them costs more than compiling again
_ABSENT = "(absent)"
_NUMBERS = (jax.Array, np.ndarray, np.generic, int, float, str)
_lock = Lock()
_checking = ContextVar("checking", default=False)

Path = tuple[Callable[[Any], Any], ...]  # the steps from the object to an outcome


class _Guard(NamedTuple):
    path: Path
    arrays: tuple[jax.ShapeDtypeStruct, ...]  # the object's own
    double: bool

    def outcome(self, copy: Copy) -> Fingerprint:
        found: list[Any] = []

        def trace() -> Any:
            def follow(arrays: tuple[Any, ...]) -> None:  # a new function, which JAX has not kept
                value = copy.restore(arrays)
                for step in self.path:
                    value = step(value)
                found[:] = [_description(value)]

            return jax.make_jaxpr(follow)(self.arrays)

        token = _checking.set(True)
        try:
            with jax.enable_x64(self.double):
                return fingerprint(with_current_arrays(trace), found)
        except Exception:  # what cannot be traced again is never known to be the same
            return Fingerprint(b"", (object(),))
        finally:
            _checking.reset(token)


@dataclass(eq=False)
class Version:
    """One behaviour of an object. Compiled code is kept under this object's identity."""

    guards: dict[Any, tuple[_Guard, Fingerprint]] = field(default_factory=dict)
    holders: list[Copy] = field(default_factory=list)
    is_mixed: bool = False  # if the object changed while it was traced

    def __reduce__(self) -> tuple[Any, ...]:
        return Version, ()

    def has_changed(self, copy: Copy, count: int) -> bool:
        """Whether any of the first `count` guards fails."""
        guards = list(self.guards.values())[:count]
        return any(guard.outcome(copy).digest != was.digest for guard, was in guards)

    def watching(self, restored: Any, copy: Copy, arrays: tuple[Any, ...]) -> Any:
        """A stand-in for the restored object, which adds a guard for each use."""
        shapes, double = shapes_of(arrays), real() == np.float64

        def note(name: str, path: Path, again: bool) -> None:
            key = name, shapes, double
            if key not in self.guards:
                guard = _Guard(path, shapes, double)
                self.guards[key] = guard, guard.outcome(copy)
            elif again and not self.is_mixed:
                guard, was = self.guards[key]
                if guard.outcome(copy).digest != was.digest:
                    self.is_mixed = True
                    warn(_CHANGED_MEANWHILE)

        return _Watched(restored, _Place("", (), note))


_CHANGED_MEANWHILE = (
    "The model computed two different things within one call, so this result may mix them. Did "
    "another thread change a value that it reads, or does it draw from NumPy's random numbers?"
)


@contextmanager
def version_of(copy: Copy) -> Iterator[Version]:
    """The version whose guards all hold for this object, or else a new one."""
    # A method may itself call genem with its own object, whose guards would call it without end.
    versions = [] if _checking.get() else _versions(copy.signature, real())
    found = next((v for v in list(versions) if _joins(v, copy)), None) or Version(holders=[copy])
    with _lock:
        others = [version for version in versions if version is not found]
        versions[:] = [found, *others][:_MOST_VERSIONS]
    try:
        yield found
    finally:
        found.holders.remove(copy)


@lru_cache(maxsize=256)
def _versions(signature: tuple[Any, ...], precision: np.dtype) -> list[Version]:
    return []


def _joins(version: Version, copy: Copy) -> bool:
    with _lock:
        # A call with other functions might add guards that this call would never check.
        pairs = (
            pair for it in version.holders for pair in zip(it.shared, copy.shared, strict=True)
        )
        if version.is_mixed or len(version.guards) > _MOST_GUARDS:
            return False
        if any(first is not second for first, second in pairs):
            return False
        version.holders.append(copy)
    if all(guard.outcome(copy) == was for guard, was in list(version.guards.values())):
        return True
    version.holders.remove(copy)
    return False


class _Place(NamedTuple):
    """Where a value came from."""

    name: str
    path: Path
    note: Callable[[str, Path, bool], None]

    def after(self, name: str, step: Callable[[Any], Any]) -> "_Place":
        return self._replace(name=self.name + name, path=(*self.path, step))

    def guard(self, again: bool = False) -> None:
        self.note(self.name, self.path, again)


class _Watched:
    def __init__(self, value: Any, place: _Place) -> None:
        self.__value, self.__place = value, place

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # for `isinstance`
        return type(self.__value)

    def __getattr__(self, name: str) -> Any:
        place = self.__place.after(f".{name}", lambda value: getattr(value, name, _ABSENT))
        place.guard()
        return _watched(getattr(self.__value, name), place)


def _watched(value: Any, place: _Place) -> Any:
    if _is_data(value):
        return value
    if isinstance(value, Mapping):
        return {k: _watched(v, place.after(f"[{k!r}]", itemgetter(k))) for k, v in value.items()}
    if not callable(value):
        return _Watched(value, place)

    @wraps(value)
    def call(*args: Any, **kwargs: Any) -> Any:
        arguments, (args, kwargs) = _Arguments.noting((args, kwargs))
        here = place.after(repr(arguments), arguments.pass_to)
        if not arguments.has_functions:  # else only the call tells how they are used
            here.guard()
        result = value(*args, **kwargs)
        here.guard(again=True)
        return _watched(result, here)

    return call


@dataclass
class _Arguments:
    """Those of one call. An array is kept as its shape, and a function as the calls made of it."""

    structure: Any
    leaves: list[Any]

    @classmethod
    def noting(cls, tree: Any) -> tuple["_Arguments", Any]:
        """Also returns what to pass instead of `tree`."""
        structure: Any
        leaves, structure = jax.tree.flatten(tree)
        passed = [_Function(leaf) if callable(leaf) else leaf for leaf in leaves]
        kept = [
            shapes_of([leaf])[0] if isinstance(leaf, jax.Array) else getattr(leaf, "calls", leaf)
            for leaf in passed
        ]
        return cls(structure, kept), structure.unflatten(passed)

    @property
    def has_functions(self) -> bool:
        return any(isinstance(leaf, list) for leaf in self.leaves)

    def made_up(self) -> Any:
        def of_leaf(leaf: Any) -> Any:
            if isinstance(leaf, jax.ShapeDtypeStruct):
                return placeholder(leaf.shape, leaf.dtype)
            return _imitation(leaf) if isinstance(leaf, list) else leaf

        return self.structure.unflatten(map(of_leaf, self.leaves))

    def pass_to(self, function: Callable[..., Any]) -> Any:
        args, kwargs = self.made_up()
        return function(*args, **kwargs)


class _Function:
    """An argument such as `expect`, or the function passed to that."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__, self.calls = function, list[tuple[_Arguments, _Arguments]]()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        arguments, (args, kwargs) = _Arguments.noting((args, kwargs))
        result = self.__wrapped__(*args, **kwargs)
        self.calls.append((arguments, _Arguments.noting(result)[0]))
        return result


def _imitation(calls: list[tuple[_Arguments, _Arguments]]) -> Callable[..., Any]:
    """A function of genem's that does none of its work, but calls the user's as it did."""
    remaining = iter(calls)

    def imitate(*args: Any, **kwargs: Any) -> Any:
        arguments, result = next(remaining, calls[-1])
        for given, kept in zip(jax.tree.leaves((args, kwargs)), arguments.leaves, strict=True):
            called = isinstance(kept, list) and kept
            leave_in_trace(called[0][0].pass_to(given) if called else given)
        return result.made_up()

    return imitate


def _is_data(value: Any) -> bool:
    """Whether genem takes the value as it is. Of anything else, it goes on to use the members."""
    return all(
        isinstance(leaf, _NUMBERS) or _is_declaration(leaf)
        for leaf in jax.tree.leaves(value, _is_declaration)
    )


def _is_declaration(value: Any) -> bool:
    """A distribution or a constraint, NumPyro's or not."""
    return hasattr(value, "event_dim")


def _description(value: Any) -> Any:
    """Its arrays go into the current trace, and the rest is returned."""
    if isinstance(value, Mapping):
        return [(repr(key), _description(entry)) for key, entry in value.items()]
    if not _is_data(value):
        return list(inspect.signature(value).parameters) if callable(value) else name_of(value)
    copy, arrays = copy_of(value)
    leave_in_trace(arrays)
    unseen = []
    for leaf in filter(_is_declaration, jax.tree.leaves(value, _is_declaration)):
        trace_methods(leaf)
        if not isinstance(leaf, Distribution | Constraint):
            unseen += copy_of((leaf, getattr(leaf, "chart", None)))[0].users_code
    return copy, Fingerprint(b"", tuple(object() for _ in unseen))
