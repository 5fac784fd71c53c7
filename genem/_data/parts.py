"""Large data as parts of one shape, on all the cores and devices.

The parts depend on the data alone, and their sums are added in order. So the result is the same,
bit for bit, on any number of threads.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np

from genem._core.hosted.primitive import PartitionedData
from genem._core.runtime import entry, real
from genem._core.threads import in_order, threads
from genem._data.processes import gathered, summed
from genem._data.rows import Rows
from genem._data.sequences import lanes_of, rounded

_USUAL_PARTS = 16
_LEAST_ROWS = 2048  # in a part, unless they are too wide
_MOST_NUMBERS = 2**19
_USUAL_LANES = 128
_MOST_IN_BATCH = 8  # parts


def is_large(rows: int, width: int) -> bool:
    return rows > _USUAL_PARTS * _LEAST_ROWS or (rows * width > _MOST_NUMBERS and rows > 1)


class Layout(NamedTuple):
    ends: np.ndarray  # of the parts, in rows
    size: int  # to which each is padded
    grid: tuple[int, int] | None  # time x lanes, for sequences, which no part cuts

    @classmethod
    def of(cls, rows: int, width: int, lengths: np.ndarray | None, mesh: Any) -> "Layout":
        """All processes get one shape, and so run the same program."""
        own = rows, 0 if lengths is None else lengths.max()
        most, longest = np.max(gathered(lambda: own, mesh), 0).tolist()
        parts = _USUAL_PARTS if lengths is None else _USUAL_PARTS // 2  # more lanes run faster
        size = min(max(-(-most // parts), _LEAST_ROWS), -(-_MOST_NUMBERS // width), most)
        if lengths is None:
            return cls.in_shape(rows, None, _divisible(size), None)
        time = max(longest, size // _USUAL_LANES)
        lanes = max(size // time, 1)
        return cls.in_shape(rows, lengths, _divisible(time * lanes), (time, lanes))

    @classmethod
    def in_shape(cls, rows: int, lengths: Any, size: int, grid: tuple[int, int] | None) -> "Layout":
        if grid is None:
            return cls(np.r_[size:rows:size, rows], size, None)
        last = np.flatnonzero(np.diff(lanes_of(lengths, grid[0])[0] // grid[1], append=-1))
        return cls(np.cumsum(lengths)[last], size, grid)


def _divisible(size: int) -> int:
    """A little more, so that blocks of a good size divide it."""
    return rounded(size, bits=5)


class _Part(NamedTuple):
    rows: Rows
    filled: int  # rows, before the padding
    counts: bool  # whether any has weight
    device: Any


class Parts:
    """`pieces()` gives tables, cut as the layout says. If `resident`, sums keep a copy."""

    def __init__(
        self, pieces: Callable[[], Iterable[Any]], layout: Layout, mesh: Any, resident: bool
    ) -> None:
        self._pieces, self._layout, self._mesh = pieces, layout, mesh
        self._devices = [None] if mesh is None else mesh.local_devices
        self._resident, self._kept = resident, list[_Part]()

    def as_rows(self, total: Any) -> Rows:
        """One part, for its shapes, and the way to all."""
        return self._first.rows._replace(
            partitioned=PartitionedData(np.asarray(total, real()), self)
        )

    def stand_in(self) -> "Parts":
        """The first part alone, on one device. Its sums read nothing and tell no other process."""
        alone = Parts(self._pieces, self._layout, None, True)
        alone._kept = [_placed(self._first._replace(counts=True, device=None))]
        return alone

    @cached_property
    def _first(self) -> _Part:
        return next(self._read())

    def sum(self, function: Callable[[Any, Rows], Any], operands: Any) -> Any:
        """Of `function(operands, part)`, over all processes."""
        if self._resident and not self._kept:
            self._kept = list(map(_placed, self._read()))
        copies, sums = {d: jax.device_put(operands, d) for d in self._devices}, dict[Any, Any]()
        for part, term in self._each(lambda p: function(copies[p.device], p.rows), weighted=True):
            with np.errstate(all="ignore"):
                earlier = sums.get(part.device)
                sums[part.device] = jax.tree.map(operator.add, earlier, term) if earlier else term
        return sums[None] if self._mesh is None else summed(sums, self._mesh, operands)

    def map(self, function: Callable[[Rows], Any]) -> Any:
        """Results for each row of this process, joined."""
        whole, start, count = None, 0, self._layout.ends[-1]
        for part, found in self._each(lambda p: function(p.rows)):
            if whole is None:
                whole = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), found)
            for into, values in zip(*map(jax.tree.leaves, (whole, found)), strict=True):
                into[start : start + part.filled] = values[: part.filled]
            start += part.filled
        return whole

    def lowest(self, function: Callable[[Rows], Any], count: int) -> Rows:
        """The independent rows, of all processes, for which `function` is lowest."""

        def least(found: list[tuple[np.ndarray, Rows]]) -> tuple[np.ndarray, Rows]:
            values, rows = jax.tree.map(lambda *each: np.concatenate(each), *found)
            order = np.argsort(values, kind="stable")[:count]
            return entry((values, rows), order[rows.weights[order] > 0])

        def own() -> list[tuple[np.ndarray, Rows]]:
            kept: list[tuple[np.ndarray, Rows]] = []
            for part, values in self._each(lambda p: function(p.rows)):
                rows = jax.tree.map(np.asarray, part.rows)
                values = np.where(rows.weights > 0, values, np.inf)
                some = np.sort(np.argpartition(values, min(count, len(values) - 1))[:count])
                kept = [least([*kept, entry((values, rows), some)])]
            return kept

        return least([pair for kept in gathered(own, self._mesh) for pair in kept])[1]

    def _each(self, function: Callable[[_Part], Any], weighted: bool = False) -> Iterator[Any]:
        """Each part with its result, in order. If `weighted`, only the parts that have weight."""

        def compute(batch: list[_Part]) -> list[Any]:
            placed = batch if self._kept else map(_placed, batch)
            return [jax.tree.map(np.asarray, function(part)) for part in placed]

        parts = (part for part in self._kept or self._read() if part.counts or not weighted)
        # To hand a small part to a thread takes as long as to sum it.
        size = min(-(-len(self._kept) // threads()), _MOST_IN_BATCH) or 1
        for batch, results in in_order(compute, iter(lambda: [*islice(parts, size)], [])):
            yield from zip(batch, results, strict=True)

    def _read(self) -> Iterator[_Part]:
        for index, piece in enumerate(self._pieces()):
            rows = piece.padded(self._layout.size, self._layout.grid)
            device = self._devices[index % len(self._devices)]
            yield _Part(rows, len(piece), bool(piece.weights.any()), device)


def _placed(part: _Part) -> _Part:
    return part._replace(rows=jax.device_put(part.rows, part.device))
