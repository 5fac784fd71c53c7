"""Samples on which starts are drawn and compete. Each piece of the data gives its own share."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from genem._core.runtime import entry, namespace, real, traced
from genem._data.rows import padded_size

SAMPLE_SIZE = 4096
_MOST_CELLS, _LEAST_ROWS = 2**22, 128  # of a sample of wide rows
_STRETCH = 128
_ENOUGH_CELLS, _LEAST_SHARE = 384, 0.05  # of a rare column; and of those, for one more stretch
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class RowTotals(NamedTuple):
    rows: int = 0
    weight: Any = 0.0
    fractions: int = 0  # pieces whose weights are not known to be whole numbers

    @classmethod
    def of(cls, table: Any) -> "RowTotals":
        weights = table.weights
        whole = not traced(weights) and np.array_equal(weights, np.floor(weights))
        return cls(len(table), weights.sum(dtype=float), int(not whole))

    @classmethod
    def sum(cls, counts: Iterable["RowTotals"]) -> "RowTotals":
        return cls(*map(sum, zip(cls(), *counts, strict=True)))


def sample_of(table: Any, whole: RowTotals, before: RowTotals | None = None) -> tuple[Any, Any]:
    """Equally weighted rows, the same for a row of weight 3 as for three copies; and their places.

    With `before`, the table is a piece of the `whole`, and follows that much.
    """
    xp = namespace(table.weights)
    if whole.fractions:
        size = SAMPLE_SIZE if whole.rows > SAMPLE_SIZE // 4 else SAMPLE_SIZE // 4
    else:
        size = int(min(whole.weight, SAMPLE_SIZE))
    size = min(size, max(_MOST_CELLS // max(table.width, 1), _LEAST_ROWS))
    # Stratified sampling. The golden-ratio offsets avoid aliasing with periodic data.
    strata = np.arange(size)
    positions = (strata + 0.1 + 0.8 * (strata * _GOLDEN_RATIO % 1)) / size * whole.weight
    ends = xp.cumsum(table.weights, dtype=float)
    if before is not None:
        positions -= before.weight
        positions = positions[(positions >= 0) & (positions < ends[-1])]
    source = xp.searchsorted(ends, positions, side="right")
    if table.lengths is not None:  # the copies of a sequence follow each other whole
        lasts = np.cumsum(table.lengths) - 1
        sequence = xp.searchsorted(lasts, source)
        length, last = xp.take(table.lengths, sequence), xp.take(lasts, sequence)
        source = last - (xp.take(ends, last) - positions).astype(int) % length
    weights = xp.full(len(positions), whole.weight / size, real())
    return replace(table.taken(source), weights=weights), source


def with_repeats(data: Any) -> Any:
    """The rows, and evenly spaced ones again, up to one of a few numbers."""
    count = len(jax.tree.leaves(data)[0])
    again = np.linspace(0, count - 1, padded_size(count) - count).round().astype(int)
    return entry(data, np.sort(np.r_[np.arange(count), again])) if len(again) else data


def stretches_of(table: Any, whole: RowTotals, before: RowTotals) -> Any:
    """Of sequences: evenly spaced runs of steps, and others where a rare column has its values."""
    rare = _where_rare_columns_vary(table.data) if len(table) == whole.rows else []
    starts = np.linspace(0, whole.rows - _STRETCH, SAMPLE_SIZE // _STRETCH - len(rare))
    starts = np.sort(np.r_[starts, rare]).astype(int)
    source = (starts[:, None] + np.arange(_STRETCH)).ravel() - before.rows
    first = np.isin(source, np.r_[0, np.cumsum(table.lengths)])
    first |= np.arange(len(source)) % _STRETCH == 0
    own = (source >= 0) & (source < len(table))
    lengths = np.diff(np.flatnonzero(first[own]), append=own.sum())
    return replace(table.taken(source[own]), lengths=lengths)


def _unusual(column: np.ndarray) -> np.ndarray:
    """The known cells that differ from the median. Missing ones count towards that, as highest."""
    some = np.sort(column[:: -(-len(column) // SAMPLE_SIZE)], 0)
    return (column != some[len(some) // 2]) & ~np.isnan(column)


def _where_rare_columns_vary(data: Any) -> list[int]:
    """The first steps of stretches with much of a column that is nearly always missing, or equal.

    Even spacing would miss those.
    """
    if traced(data):
        return []
    unusual = np.hstack([_unusual(leaf.reshape(len(leaf), -1)) for leaf in jax.tree.leaves(data)])
    totals, stretches = unusual.sum(0), len(unusual) // _STRETCH
    is_rare = (totals > 0) & (totals * SAMPLE_SIZE < _STRETCH * len(unusual))
    rare = unusual[: stretches * _STRETCH, is_rare]
    counts = rare.reshape(stretches, _STRETCH, rare.shape[1]).sum(1)
    lacking = wanted = np.minimum(totals[is_rare], _ENOUGH_CELLS)
    found = list[int]()
    while len(found) < SAMPLE_SIZE // _STRETCH // 2:
        shares = np.minimum(counts, lacking) / wanted
        if shares.max(initial=0) < _LEAST_SHARE:
            break
        best = int(shares.sum(1).argmax())
        found.append(best * _STRETCH)
        lacking, counts[best] = np.maximum(lacking - counts[best], 0), 0
    return found
