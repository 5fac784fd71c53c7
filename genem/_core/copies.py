"""A copy of any Python object, with its JAX arrays taken out.

`pickle` already knows how to walk an arbitrary object, so it takes the copy. What it cannot copy,
such as a function, the copy shares with the original.
"""

import io
import pickle
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import BuiltinFunctionType, CellType, FunctionType, ModuleType
from typing import Any

import jax

# Their code and state are taken not to change while a program runs.
_LIBRARIES = sys.stdlib_module_names | {
    *("genem", "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy", "pandas", "chex", "equinox")
}
_PLAIN = (type(None), bool, int, float, str, bytes, tuple, list, dict, set, frozenset)


class Immutable:
    """A copy shares such an object. Two that are equal compute the same."""

    def is_outdated(self) -> bool:
        """Whether the code that it was made from now computes something else."""
        return False


@dataclass(frozen=True, eq=False)
class Copy:
    pickled: bytes
    shared: tuple[Any, ...]

    def restore(self, arrays: Sequence[Any]) -> Any:
        """An object like the original, which holds these arrays."""
        stores = {"array": arrays, "shared": self.shared}

        class Reader(pickle.Unpickler):
            def persistent_load(self, reference: tuple[str, int]) -> Any:
                return stores[reference[0]][reference[1]]

        return Reader(io.BytesIO(self.pickled)).load()

    @property
    def users_code(self) -> list[Any]:
        """What it shares that might behave differently from one call to the next."""
        return [item for item in self.shared if not _is_constant(item)]

    @property
    def signature(self) -> tuple[Any, ...]:
        """Two copies with equal signatures differ at most in what their `users_code` does."""
        return self.pickled, *(
            item if isinstance(item, type) or _is_constant(item) else name_of(item)
            for item in self.shared
        )


def copy_of(thing: Any) -> tuple[Copy, tuple[Any, ...]]:
    """The copy, and the JAX arrays and tracers that were in `thing`."""
    stores: dict[str, list[Any]] = {"array": [], "shared": []}

    class Writer(pickle.Pickler):
        def persistent_id(self, item: Any) -> tuple[str, int] | None:
            if not isinstance(item, jax.Array) and (_can_copy(item) or _encloses_tracers(item)):
                return None
            store = "array" if isinstance(item, jax.Array) else "shared"
            stores[store].append(item)
            return store, len(stores[store]) - 1

        def reducer_override(self, item: Any) -> Any:
            if _encloses_tracers(item):
                return _with_closure, (_with_closure(item, None), _closure(item))
            if hasattr(type(item), "__getattr__") and not hasattr(type(item), "__setstate__"):
                # pickle would ask the empty object for `__setstate__`, and a wrapper that passes
                # the question to an attribute that it does not have yet would never answer.
                parts = item.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
                return *(*parts, None, None, None)[:5], _set_state
            return NotImplemented

    pickled = io.BytesIO()
    Writer(pickled).dump(thing)
    return Copy(pickled.getvalue(), tuple(stores["shared"])), tuple(stores["array"])


def name_of(item: Any) -> str:
    named = item if isinstance(item, type | FunctionType | BuiltinFunctionType) else type(item)
    return f"{named.__module__}.{named.__qualname__}"


def _is_constant(item: Any) -> bool:
    if isinstance(item, FunctionType):
        module = "" if "<locals>" in item.__qualname__ else item.__globals__.get("__name__", "")
    elif isinstance(item, type):
        module = item.__module__
    elif isinstance(item, BuiltinFunctionType) and isinstance(item.__self__, ModuleType):
        module = item.__self__.__name__
    else:
        return isinstance(item, Immutable)
    return module.split(".")[0] in _LIBRARIES


def _can_copy(item: Any) -> bool:
    if type(item) in _PLAIN:
        return True
    shared = (type, FunctionType, BuiltinFunctionType, ModuleType, Immutable)
    if isinstance(item, shared) or type(item).__module__.split(".")[0] in ("jax", "jaxlib"):
        return False
    try:
        return not isinstance(item.__reduce_ex__(pickle.DEFAULT_PROTOCOL), str)
    except Exception:  # each type refuses in its own way
        return False


def _set_state(item: Any, state: Any) -> None:
    for attributes in state if isinstance(state, tuple) else [state]:  # the second are slots
        for name, value in (attributes or {}).items():
            object.__setattr__(item, name, value)


def _encloses_tracers(item: Any, within: tuple[Any, ...] = ()) -> bool:
    """Such a function is taken apart, so that they are leaves and can be differentiated."""
    if not isinstance(item, FunctionType) or item in within:
        return False
    values = _closure(item)
    whole = len(values) == len(item.__closure__ or ()) and not any(v is item for v in values)
    return whole and any(
        isinstance(leaf, jax.core.Tracer) or _encloses_tracers(leaf, (*within, item))
        for leaf in jax.tree.leaves(values)
    )


def _with_closure(function: FunctionType, values: list[Any] | None) -> FunctionType:
    """A copy with other values in its closure, or with none."""
    cells = (
        [CellType(v) for v in values]
        if values
        else [CellType() for _ in function.__closure__ or ()]
    )
    copy = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, tuple(cells)
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _closure(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            values.append(cell.cell_contents)
    return values
