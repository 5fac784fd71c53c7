"""Any Python object as an argument of `jit`.

Equal objects must share compiled code, and a changed one must never get old code. The object's JAX
arrays are the pytree's leaves. The rest of it is in the key under which JAX keeps the code: data by
value, and a user's functions by what they compute (see guards.py).
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import jax

from genem._core.compiled import is_tracing
from genem._core.copies import Copy, Immutable, copy_of
from genem._core.guards import Version, version_of


@dataclass(unsafe_hash=True)
class _Key:
    signature: tuple[Any, ...]
    version: Version | None  # None if the object has no code of a user's
    copy: Copy = field(compare=False)
    guards: int = field(default=0, compare=False)  # how many it had when its call ended


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Snapshot:
    """An object as it was at one moment, as a pytree."""

    arrays: tuple[Any, ...]
    key: _Key = field(metadata={"static": True})

    def restore(self) -> Any:
        """A copy of the object, holding this pytree's leaves."""
        return self.key.copy.restore(self.arrays)

    def guarded(self, restored: Any = None) -> Any:
        """As `restore`, for compiled functions, whose code will depend on what they use of it.

        Pass the `restored` copy if there is one already.
        """
        restored = self.restore() if restored is None else restored
        if self.key.version is None or not is_tracing():
            return restored
        return self.key.version.watching(restored, self.key.copy, self.arrays)

    def is_outdated(self) -> bool:
        """Whether a restored copy no longer computes what the object did."""
        key = self.key
        if any(item.is_outdated() for item in key.copy.shared if isinstance(item, Immutable)):
            return True
        return key.version is not None and key.version.has_changed(key.copy, key.guards)


@contextmanager
def snapshot(thing: Any) -> Iterator[Snapshot]:
    """A snapshot of `thing`, for the length of one call into genem."""
    copy, arrays = copy_of(thing)
    with version_of(copy) if copy.users_code else nullcontext() as version:
        key = _Key(copy.signature, version, copy)
        yield Snapshot(arrays, key)
        key.guards = len(version.guards) if version else 0
