"""Groups of very unequal size, sorted into a few widths so that little is padding."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any

import jax
import numpy as np

from genem._core.errors import renumbering
from genem._core.runtime import entry
from genem._data.groups import MEMBER, Groups, Members
from genem._data.numbers import as_numbers, in_precision
from genem._data.reading import read_states, read_weights
from genem._data.rows import Rows
from genem._data.sampling import RowTotals, sample_of
from genem._data.sequences import rounded
from genem._data.table import Table

_MOST_WIDTHS = 4
_LEAST_SAVED = 2**15  # cells, by one more width: the model is compiled again for each
_MOST_LEFT = 0.7  # of the cells, likewise
_SAMPLE_CELLS = 2**15


@dataclass(frozen=True)
class Buckets:
    """It stands in for a `Table`."""

    columns: dict[str, Any]  # `Members`, or an array with a value for each group
    widths: list[int]  # descending
    weights: np.ndarray
    labels: Any

    lengths, listed = None, False

    @classmethod
    def of(cls, data: Any, weights: Any, labels: Any) -> "Buckets | None":
        """None unless these are groups as `group` makes them, and it pays to sort them."""
        columns = _without_padding(data) if isinstance(data, Mapping) and MEMBER in data else None
        if columns is None or len(widths := _widths(sizes := columns[MEMBER].sizes)) == 1:
            return None
        labels = None if labels is None else read_states(labels, len(sizes), "labels")
        return cls(columns, widths, read_weights(weights, len(sizes)), labels)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def size(self) -> int:
        return len(self)

    def whole(self) -> Table:
        return self._table(np.arange(len(self)), self.widths[0])

    @cached_property
    def digest(self) -> Table:
        """The rows by which a model is bound and the data are checked."""
        return self._table(self._checked_groups, self.widths[0])

    def numbering(self) -> AbstractContextManager[None]:
        return renumbering(self._checked_groups.__getitem__)

    def relabelled(self, labels: Any) -> "Buckets":
        return replace(self, labels=labels)

    def rows(self, mesh: Any = None, spread: bool = True) -> Rows:
        first, *others = (table.padded(rounded(len(table))) for table, _ in self.pieces())
        return jax.device_put(first._replace(others=tuple(others)))

    def pieces(self) -> Iterator[tuple[Table, np.ndarray]]:
        """The groups of each width, and their numbers."""
        for width, groups in zip(self.widths, self._sorted, strict=True):
            yield self._table(groups, width), groups

    def sample(self) -> Table:
        """With the first members of its largest groups."""
        weights = Table((), self.weights, None)
        sample, groups = sample_of(weights, RowTotals.of(weights))
        usual = int(np.quantile(self._sizes[groups], 0.75))
        width = min(max(usual, _SAMPLE_CELLS // len(groups), 2), self.widths[0])
        return replace(self._table(groups, width), weights=sample.weights)

    excerpt = sample

    def drawn(self, key: jax.Array, count: int) -> Any:
        numbers = Table(np.arange(len(self)), self.weights, None).drawn(key, count)
        return self._table(np.asarray(numbers), self.widths[0]).data

    def as_given(self, tree: Any) -> Any:
        """Results for each row of each width, in the order of the groups."""
        places, first = np.empty(len(self), int), 0
        for groups in self._sorted:
            places[groups], first = first + np.arange(len(groups)), first + rounded(len(groups))
        return entry(tree, places)

    @property
    def _sizes(self) -> np.ndarray:
        return self.columns[MEMBER].sizes

    @cached_property
    def _sorted(self) -> list[np.ndarray]:
        bounds = zip([*self.widths[1:], -1], self.widths, strict=True)
        return [np.flatnonzero((low < self._sizes) & (self._sizes <= top)) for low, top in bounds]

    @cached_property
    def _checked_groups(self) -> np.ndarray:
        """A few groups that count: some of a usual size, and the first with an infinite cell."""
        counts, owners = self.weights > 0, np.repeat(np.arange(len(self)), self._sizes)
        usual = np.quantile(self._sizes[counts], 0.5, method="lower")
        chosen = [np.flatnonzero(counts & (self._sizes == usual))[:8]]
        for column in self.columns.values():
            of_members = isinstance(column, Members)
            bad = np.nonzero(np.isinf(column.cells if of_members else column))[0]
            bad = owners[bad] if of_members else bad
            chosen.append(bad[counts[bad]][:1])
        return np.unique(np.r_[*chosen, self._sizes.argmin()])

    def _table(self, groups: np.ndarray, width: int) -> Table:
        data = {
            name: column.padded(groups, width) if isinstance(column, Members) else column[groups]
            for name, column in self.columns.items()
        }
        return Table(data, *entry((self.weights, self.labels), groups))


def _without_padding(data: Mapping[str, Any]) -> dict[str, Any] | None:
    """The columns as `Buckets` holds them. None if one is not a column of these groups."""
    columns = dict(data.data if isinstance(data, Groups) else data)
    if not isinstance(member := columns[MEMBER], Members):
        if not isinstance(member, np.ndarray) or member.dtype != bool or member.ndim != 2:
            return None
        if member.size < _LEAST_SAVED or (member[:, 1:] > member[:, :-1]).any():
            return None
        member = Members(np.ones(member.sum(), bool), member.sum(1))
    shape = len(member.sizes), member.sizes.max()
    for name, column in columns.items():
        if not isinstance(column, Members):
            column = as_numbers(column, f"data[{name!r}]")
            if not column.ndim or column.shape[:2] != shape[: column.ndim]:
                return None
            if column.ndim == 1:
                columns[name] = in_precision(column)
                continue
            column = Members(column[member.padded()], member.sizes)
        columns[name] = Members(in_precision(column.cells), member.sizes)
    return columns


def _widths(sizes: np.ndarray) -> list[int]:
    """Those that leave the fewest cells, for as long as one more saves many."""
    ordered, widest = np.sort(sizes), int(sizes.max())
    steps = np.searchsorted(ordered, np.geomspace(2, max(widest, 2), 20), "right") - 1
    options = sorted({int(size) for size in ordered[steps] if 2 <= size < widest})

    within = {width: int(np.searchsorted(ordered, width, "right")) for width in [*options, widest]}

    def cells(widths: tuple[int, ...]) -> int:
        return sum(top * (within[top] - within.get(low, 0)) for low, top in pairwise((0, *widths)))

    best: tuple[int, ...] = (widest,)
    for count in range(1, min(_MOST_WIDTHS, len(options) + 1)):
        found = min(((*some, widest) for some in combinations(options, count)), key=cells)
        if cells(found) > min(_MOST_LEFT * cells(best), cells(best) - _LEAST_SAVED):
            break
        best = found
    return list(reversed(best))
