"""Any Python object as an argument of `jit`.

Equal objects must share compiled code, and a changed one must never get stale code. `pickle`
already knows how to walk an arbitrary object, so it takes the copy here; the bytes never leave the
process. JAX arrays and tracers become the pytree's leaves. All else goes into the key under which
JAX caches: the attributes, and the class attributes, closures and globals that the code reads.
"""

import dis
import hashlib
import io
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, ModuleType
from typing import Any

import jax

# Their code and state are taken not to change while a program runs.
_LIBRARIES = sys.stdlib_module_names | {
    *("genem", "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy", "pandas", "chex", "equinox")
}
_PLAIN = (type(None), bool, int, float, str, bytes, tuple, list, dict, set, frozenset)

# A method may count or log its own calls. What it changes by running is not a change of model.
_same_as: dict[bytes, bytes] = {}


@dataclass(frozen=True)
class _Key:
    copy: bytes
    digest: bytes  # of everything that `shared` can read
    shared: tuple[Any, ...] = field(compare=False)  # code, and objects that cannot be copied
    pinned: tuple[Any, ...] = field(compare=False)  # kept alive, as the digest holds their ids


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Snapshot:
    """An object as it was at one moment, as a pytree."""

    arrays: tuple[Any, ...]
    key: _Key = field(metadata={"static": True})

    def is_outdated(self) -> bool:
        """Whether the class, closures or globals that a restored copy reads have changed."""
        digest, _ = _digest(self.key.shared)
        return _same_as.get(digest, digest) != self.key.digest

    def restore(self) -> Any:
        """A copy of the object, holding this pytree's leaves."""
        stores = {"array": self.arrays, "shared": self.key.shared}

        class Reader(pickle.Unpickler):
            def persistent_load(self, reference: tuple[str, int]) -> Any:
                return stores[reference[0]][reference[1]]

        return Reader(io.BytesIO(self.key.copy)).load()


@contextmanager
def snapshot(thing: Any) -> Iterator[Snapshot]:
    """A snapshot of `thing`, for the length of one call into genem."""
    stores: dict[str, list[Any]] = {"array": [], "shared": []}

    class Writer(pickle.Pickler):
        def persistent_id(self, item: Any) -> tuple[str, int] | None:
            if not isinstance(item, jax.Array) and (_can_copy(item) or _encloses_tracers(item)):
                return None
            store = "array" if isinstance(item, jax.Array) else "shared"
            stores[store].append(item)
            return store, len(stores[store]) - 1

        def reducer_override(self, item: Any) -> Any:
            if not _encloses_tracers(item):
                return NotImplemented
            return _with_closure, (_with_closure(item, None), _closure(item))

    copy = io.BytesIO()
    Writer(copy).dump(thing)
    shared = tuple(stores["shared"])
    before, pinned = _digest(shared)
    key = _Key(copy.getvalue(), _same_as.get(before, before), shared, pinned)
    yield Snapshot(tuple(stores["array"]), key)
    after, _ = _digest(shared)
    if after != before:
        _same_as[after] = key.digest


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


def _can_copy(item: Any) -> bool:
    if type(item) in _PLAIN:
        return True
    code = (type, FunctionType, BuiltinFunctionType, ModuleType)
    if isinstance(item, code) or type(item).__module__.split(".")[0] in ("jax", "jaxlib"):
        return False
    try:
        return not isinstance(item.__reduce_ex__(pickle.DEFAULT_PROTOCOL), str)
    except Exception:  # each type refuses in its own way
        return False


def _digest(shared: tuple[Any, ...]) -> tuple[bytes, tuple[Any, ...]]:
    seen: dict[int, tuple[int, Any]] = {}

    class Describer(pickle.Pickler):
        def persistent_id(self, item: Any) -> Any:
            if _can_copy(item):
                return None
            if id(item) in seen:
                return seen[id(item)][0]
            seen[id(item)] = len(seen), item
            return _describe(item)

    text = io.BytesIO()
    Describer(text).dump(shared)
    return hashlib.sha256(text.getvalue()).digest(), tuple(item for _, item in seen.values())


def _describe(item: Any) -> tuple[Any, ...]:
    """What decides the behaviour of a function, a class or an opaque object."""
    if isinstance(item, FunctionType):
        users = _is_users(item.__globals__.get("__name__", ""))
        if users or "<locals>" in item.__qualname__:
            read = list(_globals_read(item)) if users else []
            return item.__code__, item.__defaults__, item.__kwdefaults__, _closure(item), read
    if isinstance(item, type):
        if not _is_users(item.__module__):
            return (id(item),)
        attributes = {
            name: value
            for name, value in vars(item).items()
            if not name.startswith("__") or isinstance(value, FunctionType)
        }
        return id(item), item.__bases__, attributes
    if isinstance(item, ModuleType):
        variables = vars(item).items() if _is_users(item.__name__) else ()
        return id(item), [v for name, v in variables if name[:2] != "__" and type(v) in _PLAIN]
    return id(item), getattr(item, "__wrapped__", None), getattr(item, "fget", None)


def _is_users(module: str) -> bool:
    return module.split(".")[0] not in _LIBRARIES


def _closure(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            values.append(cell.cell_contents)
    return values


def _globals_read(function: FunctionType) -> Iterator[Any]:
    """The globals and imports that the code names, and what it may name inside user modules."""
    names = _names(function.__code__)
    sources = {"LOAD_GLOBAL": function.__globals__, "IMPORT_NAME": sys.modules}
    values = [sources[use].get(name) for use, name in names if use in sources]
    opened = set()
    for value in values:  # grows on the way
        if not isinstance(value, ModuleType):
            yield value
        elif _is_users(value.__name__) and id(value) not in opened:
            opened.add(id(value))
            values += [vars(value).get(name) for _, name in names]


@cache
def _names(code: CodeType) -> list[tuple[str, str]]:
    own = [(i.opname, i.argval) for i in dis.get_instructions(code) if i.opcode in dis.hasname]
    inner = [pair for c in code.co_consts if isinstance(c, CodeType) for pair in _names(c)]
    return sorted({*own, *inner})
