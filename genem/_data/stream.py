"""Rows that are never all at hand: in a file, in batches, or partly in other processes."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from genem._core.errors import InputError, renumbering, warn
from genem._core.runtime import real
from genem._data.batches import Batches, Checksum, changed
from genem._data.groups import widened, width_of
from genem._data.parts import Layout, Parts
from genem._data.processes import gathered, rank
from genem._data.reading import read_states, read_table, read_weights
from genem._data.rows import Rows
from genem._data.sampling import RowTotals, sample_of, stretches_of
from genem._data.table import Table, concatenated, per_sequence

_MOST_COLUMNS = 256  # whose true extremes are kept, in a row each
_SHORT = 100  # values in a batch that may be a single row


class Stream:
    """It stands in for a `Table`. Two passes count the rows and sample them."""

    def __init__(
        self,
        model: Any,
        batches: Callable[[], Iterable[Any]] | Batches,
        weights: Any,
        labels: Any,
        mesh: Any,
        resident: bool,
        sequential: bool,
    ) -> None:
        self._model, self._mesh, self._resident = model, mesh, resident
        self._volatile, self._sequential = isinstance(batches, Batches), sequential
        self._batches = batches.__iter__ if isinstance(batches, Batches) else batches
        self._weights, self.labels = weights, labels
        self._fingerprint: Checksum | None = None
        self._width = 0  # of the largest group so far, if the rows are groups

        counts, surveyed = zip(*gathered(self._survey, mesh), strict=True)
        extremes = self._widened(*surveyed)
        _require_alike(extremes, "the processes")
        self._before = RowTotals.sum(counts[: rank(mesh)])
        self._census, self._first = RowTotals.sum(counts), concatenated(extremes)
        self.size = self._census.rows
        self._layout = Layout.of(len(self), self._first.width, self.lengths, mesh)
        found = [triple for triples in gathered(self._draw, mesh) for triple in triples]
        samples, stretches, numbers = zip(*found, strict=True)
        self._sample, self._stretches = concatenated(samples), concatenated(stretches)
        starts = np.cumsum([0, *(count.rows for count in counts)])
        self._numbers = np.concatenate(
            [*(t.labels + start for t, start in zip(extremes, starts, strict=False)), *numbers]
        )
        both = concatenated([replace(t, labels=None) for t in (self._first, self._sample)])
        self.digest = replace(both, weights=np.ones(len(both), real()))

    def __len__(self) -> int:
        """The rows of this process."""
        return self._count

    def sample(self) -> Table:
        return self._sample

    def excerpt(self) -> Table:
        return self._stretches if self._sequential else self._sample

    def drawn(self, key: jax.Array, count: int) -> Any:
        return self._sample.drawn(key, count)

    def numbering(self) -> AbstractContextManager[None]:
        """Within this, an error about a row of the digest gives its place among all."""
        return renumbering(self._numbers.__getitem__)

    def relabelled(self, labels: Any) -> "Stream":
        stream = copy(self)
        stream.labels = labels
        return stream

    def as_given(self, tree: Any) -> Any:
        return per_sequence(tree, self.lengths) if self.listed else tree

    def rows(self, mesh: Any = None, spread: bool = True) -> Rows:
        parts = Parts(self._parts, self._layout, self._mesh, self._resident)
        return parts.as_rows(self._census.weight)

    def pieces(self) -> Iterator[tuple[Table, np.ndarray]]:
        """The rows of this process, a part at a time, and their numbers."""
        for table, end in zip(self._parts(), self._layout.ends, strict=False):
            yield table, np.arange(end - len(table), end)

    def _parts(self) -> Iterator[Table]:
        """The rows of this process, cut as the layout says."""
        sizes, held = iter(np.diff(self._layout.ends, prepend=0)), list[Table]()
        room = next(sizes)
        for table in self._tables():
            while room and len(table) >= room:
                yield concatenated([*held, table[:room]])
                table, held, room = table[room:], [], next(sizes, 0)
            held, room = [*held, table], room - len(table)

    def _survey(self) -> tuple[RowTotals, Table]:
        """The counts; and rows with extreme or missing cells, with their numbers as labels."""
        if self._weights is not None:
            self._weights = read_weights(self._weights, None)
        if self.labels is not None:
            self.labels = read_states(self.labels, None, "labels")
        census, lengths, extremes, kinds = RowTotals(), [], list[Table](), Counter[Any]()
        for table in self._read():
            numbered = Table(table.data, table.weights, census.rows + np.arange(len(table)))
            extremes = self._widened(*extremes)
            _require_alike([*extremes[:1], numbered], "the batches")
            extremes.append(self._extremes(numbered))
            if sum(map(len, extremes)) > 2 * len(extremes[0]):
                extremes = [self._extremes(concatenated(extremes))]
            census = RowTotals.sum([census, RowTotals.of(table)])
            kinds[table.listed, len(table)] += 1
            lengths += [] if table.lengths is None else [table.lengths]
        if not extremes:
            raise InputError("The batches hold no rows. Is their iterator used up?")
        self._count = census.rows
        self.listed = _is_listed(kinds, not lengths and extremes[0].width == 1)
        self.lengths: Any = np.concatenate(lengths) if lengths else None
        units = sum(map(len, lengths)) if self.listed else census.rows
        for name, given, count in (
            ("weights", self._weights, units),
            ("labels", self.labels, len(self)),
        ):
            if given is not None and len(given) != count:
                raise InputError(f"There are {len(given)} {name}, but the data need {count}.")
        return census, self._extremes(concatenated(extremes))

    def _extremes(self, table: Table) -> Table:
        """Rows with the least, the greatest and the first missing cell of each column."""
        counted, chosen = np.flatnonzero(table.weights), [np.zeros(0, int)]
        for array in jax.tree.leaves(table.counted()) if len(counted) else ():
            cells = np.array(array.reshape(len(array), -1).T, float, order="C")
            gaps = np.isnan(cells)
            if len(cells) > _MOST_COLUMNS:  # where they cannot be codes, any two values will do
                first = np.take_along_axis(cells, gaps.argmin(1)[:, None], 1)
                codes = ((cells == np.round(cells)) | gaps).all(1, keepdims=True)
                cells = np.where(
                    codes | np.isinf(cells), cells, 1 * (cells > first) - (cells < first)
                )
            low, high = (np.where(gaps, end, cells) for end in (np.inf, -np.inf))
            chosen += [np.r_[low.argmin(1), high.argmax(1), gaps.argmax(1)]]
        return table.taken(counted[np.unique(np.concatenate(chosen))])

    def _draw(self) -> list[tuple[Table, Table, np.ndarray]]:
        before, found = self._before, []
        for table in self._tables():
            sample, source = sample_of(table, self._census, before)
            stretches = stretches_of(table, self._census, before) if self._sequential else sample
            found.append((sample, stretches, before.rows + source))
            before = RowTotals.sum([before, RowTotals.of(table)])
        return found

    def _tables(self) -> Iterator[Table]:
        """A later pass, in the types that hold every batch."""
        fingerprint, count = Checksum(), 0
        for table in self._read():
            _require_alike([self._first, table], "the batches")
            if (count := count + len(table)) > len(self):
                raise changed("more", len(self))
            # A copy, as an iterator may reuse its buffer.
            data = jax.tree.map(
                lambda a, like: a.astype(like.dtype, copy=self._volatile),
                table.data,
                self._first.data,
            )
            if self._volatile:
                fingerprint.add((data, table.lengths))
            yield replace(table, data=data)
        self._fingerprint = self._fingerprint or fingerprint
        if count != len(self) or fingerprint != self._fingerprint:
            raise changed(count, len(self))

    def _widened(self, *tables: Table) -> list[Table]:
        """`group` pads each batch only to the largest of its own groups."""
        self._width = max([self._width, *(width_of(table.data) for table in tables)])
        return [replace(table, data=widened(table.data, self._width)) for table in tables]

    def _read(self) -> Iterator[Table]:
        rows = sequences = 0
        for batch in self._batches():
            with renumbering(rows.__add__):
                (table,) = self._widened(read_table(self._model, batch))
            if self._sequential:
                table = table.as_steps(self._weights is not None)
            own, weights = slice(rows, rows + len(table)), table.weights
            if self._weights is not None and table.listed:
                each = _fitted(self._weights, slice(sequences, sequences + len(table.lengths)))
                weights, sequences = np.repeat(each, table.lengths), sequences + len(each)
            elif self._weights is not None:
                weights = _fitted(self._weights, own)
            labels = None if self.labels is None else _fitted(self.labels, own)
            yield replace(table, weights=weights, labels=labels)
            rows = own.stop


def _is_listed(kinds: Counter[tuple[bool, int]], scalars: bool) -> bool:
    """From the count of batches by whether they list sequences, and by their length."""
    (listed, length), count = kinds.most_common(1)[0]
    if any(other != listed for other, _ in kinds):
        raise InputError("Some batches are lists of sequences, and some not. Make each a list.")
    if scalars and len(kinds) == 1 and 1 < length < min(count, _SHORT):
        warn(
            f"Each batch is read as {length} rows of one value. If it is one row of {length} "
            "columns, give it a first axis, or better, yield many rows at once."
        )
    return listed


def _fitted(values: np.ndarray, part: slice) -> np.ndarray:
    """Padded if there are too few, which is reported once the rows are counted."""
    return np.pad(values[part], (0, part.stop - part.start - len(values[part])))


def _require_alike(tables: Any, what: str) -> None:
    shapes = [jax.tree.map(lambda column: column.shape[1:], table.data) for table in tables]
    if other := [shape for shape in shapes if shape != shapes[0]]:
        raise InputError(
            f"A row has shape {shapes[0]} in one of {what}, and {other[0]} in another."
        )
