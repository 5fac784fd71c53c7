"""Data that come in batches: read, checked to be the same on every pass, and cut anew."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from genem._core.errors import InputError

_NUMBERS = 2**19  # in one slice of an array


@dataclass(frozen=True)
class Batches:
    """Data that are read anew on each pass, and never held whole.

    Args:
        make_iterator: a function that gives the same rows in the same order each time, in batches
            of any size. A batch is anything that `fit` takes as data. For a Markov model it is
            whole sequences.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> polls = genem.Batches(lambda: ([counts] for _ in range(2)))
        >>> print(genem.log_likelihood(model, {"theta": 0.5}, polls).round(3))
        -20.606
    """

    make_iterator: Callable[[], Iterable[Any]]

    def __post_init__(self) -> None:
        if not callable(self.make_iterator):
            raise InputError(
                "Batches needs a function that makes a new iterator for each pass, such as "
                f"`lambda: iter(chunks)`, not a {type(self.make_iterator).__name__}."
            )

    def __iter__(self) -> Iterator[Any]:
        """Those that have rows."""
        batches = self.make_iterator()
        if not isinstance(batches, Iterable) or isinstance(batches, Mapping | str):
            raise InputError(f"make_iterator gave a {type(batches).__name__}, not an iterator.")
        for batch in batches:
            columns = batch.values() if isinstance(batch, Mapping) else [batch]
            if any(getattr(c, "ndim", 1) == 0 or not hasattr(c, "__len__") for c in columns):
                raise InputError("A batch is a single value. Each must hold a number of rows.")
            if any(map(len, columns)):
                yield batch


def is_mapped(data: Any) -> bool:
    """Whether these are arrays, and some lie in a large file."""
    arrays = list(data.values()) if isinstance(data, Mapping) else [data]
    large = any(isinstance(array, np.memmap) and array.size > _NUMBERS for array in arrays)
    return large and _can_slice(arrays)


def sliced(data: Any) -> Callable[[], Iterable[Any]]:
    """Arrays as views of their rows. Anything else is one batch."""
    data = dict(data) if isinstance(data, Mapping) else data
    arrays = list(data.values()) if isinstance(data, dict) else [data]
    if not _can_slice(arrays):
        return lambda: [data]
    step = max(_NUMBERS // sum(array[0].size for array in arrays), 1)
    starts = range(0, len(arrays[0]), step)
    return lambda: (jax.tree.map(lambda a, i=i: a[i : i + step], data) for i in starts)


def _can_slice(arrays: list[Any]) -> bool:
    plain = all(isinstance(array, np.ndarray) and array.ndim and array.size for array in arrays)
    return plain and len(set(map(len, arrays))) == 1


class Checksum:
    """Of the rows of one pass, however they were batched."""

    def __init__(self) -> None:
        self._sums: dict[int, int] = {}

    def add(self, tree: Any) -> None:
        for index, array in enumerate(jax.tree.leaves(tree)):
            cells = np.ascontiguousarray(array).data
            self._sums[index] = zlib.crc32(cells, self._sums.get(index, 0))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Checksum) and self._sums == other._sums


def changed(now: int | str, before: int) -> InputError:
    if now == 0:
        return InputError(
            "The iterator of Batches is used up. make_iterator must make a new one for each pass."
        )
    what = "other values, or another order" if now == before else f"{now} rows after {before}"
    return InputError(
        f"The batches changed between passes: they gave {what}. Every pass needs the same rows."
    )
