"""Data, weights and labels that are all at hand: padded, cut into parts, or sampled."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax import Array

from genem._core.errors import InputError
from genem._core.runtime import entry, namespace, real, traced, transformed
from genem._data.numbers import refuse_cells
from genem._data.parts import Layout, Parts, is_large
from genem._data.rows import Rows, padded_size
from genem._data.sampling import SAMPLE_SIZE, RowTotals, sample_of, stretches_of
from genem._data.sequences import packed, rounded


@dataclass(frozen=True)
class Table:
    """Rows as given."""

    data: Any
    weights: Any
    labels: Any
    lengths: Any = None  # of the sequences, if the rows are steps
    listed: bool = False  # whether those came as a list

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: slice) -> "Table":
        """Consecutive rows, which are whole sequences."""
        start, stop, _ = rows.indices(len(self))
        lengths = self.lengths
        if lengths is not None:
            lengths = lengths[slice(*np.searchsorted(np.cumsum(lengths), [start, stop], "right"))]
        return Table(*entry((self.data, self.weights, self.labels), rows), lengths)

    @property
    def size(self) -> int:
        return len(self)

    @property
    def width(self) -> int:
        return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.data))

    @property
    def digest(self) -> "Table":
        """The rows by which a model is bound and the data are checked."""
        return self

    def numbering(self) -> AbstractContextManager[None]:
        return nullcontext()

    def relabelled(self, labels: Any) -> "Table":
        return replace(self, labels=labels)

    def as_steps(self, weighted: bool) -> "Table":
        """For a sequential model: rows that did not come as a list are one sequence."""
        if self.listed:
            return self
        if weighted:
            raise InputError(
                "weights are for whole sequences: pass a list of them, and a weight each."
            )
        return replace(self, lengths=np.array([len(self)]))

    def columns(self) -> dict[str, Any]:
        """Each array of the data, under the name that a message should give it."""
        if isinstance(self.data, dict):
            return {f"data[{key!r}]": column for key, column in self.data.items()}
        return {"data": self.data}

    def rows(self, mesh: Any = None, spread: bool = False) -> Rows:
        """For the engine. If they may be `spread`, many rows become parts."""
        if mesh is None and not (spread and is_large(len(self), self.width)):
            is_long = self.lengths is not None and len(self) > SAMPLE_SIZE
            rows = self.padded((rounded if is_long else padded_size)(len(self)))
            skips_padding = len(self) > SAMPLE_SIZE and not (is_long or transformed())
            return jax.device_put(rows._replace(sparse=() if skips_padding else None))
        return self.in_parts(Layout.of(len(self), self.width, self.lengths, mesh), mesh)

    def in_parts(self, layout: Layout, mesh: Any = None) -> Rows:
        def pieces() -> Iterator[Table]:
            return (self[start:stop] for start, stop in pairwise([0, *layout.ends]))

        return Parts(pieces, layout, mesh, resident=True).as_rows(self.weights.sum(dtype=float))

    def padded(self, size: int, grid: tuple[int, int] | None = None) -> Rows:
        """With weight 0. Every such row copies a sound one, so 0 x NaN never arises."""
        xp, table = namespace(self.weights), self
        weights = xp.pad(self.weights, (0, size - len(self)))
        if traced(weights) or not weights.all():
            table = self.taken(xp.where(weights > 0, xp.arange(size), xp.argmax(weights > 0)))
        steps = None if self.lengths is None else packed(self.lengths, size, grid)
        return Rows(table.data, weights, table.labels, steps)

    def sample(self) -> "Table":
        return sample_of(self, RowTotals.of(self))[0]

    def excerpt(self) -> "Table":
        """A sample on which starts can compete. Of sequences, it is stretches of steps."""
        steps = self.lengths is not None
        return stretches_of(self, RowTotals.of(self), RowTotals()) if steps else self.sample()

    def as_given(self, tree: Any) -> Any:
        """Results for each row, without the padding, and as a list if the sequences came as one."""
        tree = jax.tree.map(
            lambda a: a if traced(a) or type(a) is np.ndarray else np.array(a), tree
        )
        tree = entry(tree, slice(len(self)))
        return per_sequence(tree, self.lengths) if self.listed else tree

    @property
    def unit_weights(self) -> Any:
        """Of the independent units: the rows, or the sequences."""
        return self.weights if self.lengths is None else self.weights[np.cumsum(self.lengths) - 1]

    def several_units(self, purpose: str) -> Any:
        """Their weights."""
        if self.lengths is not None and len(self.lengths) == 1:
            raise InputError(f"{purpose} needs independent rows or sequences, not one sequence.")
        return self.unit_weights

    def drawn(self, key: Array, count: int) -> Any:
        """The data of random rows, by their weights."""
        shares = self.weights / self.weights.sum()
        return self.taken(jax.random.choice(key, len(self), (count,), p=shares)).data

    def require_finite(self, or_missing: bool) -> Any:
        """Raise if a known cell that counts is not finite. Returns whether the traced ones are."""
        finite: Any = True
        for name, column in self.columns().items():
            xp = namespace(column)
            bad = xp.isinf(column) if or_missing else ~xp.isfinite(column)
            if not traced(bad) and not bad.any():
                continue
            bad = (self.weights > 0).reshape(-1, *[1] * (column.ndim - 1)) & bad
            if traced(bad):
                finite &= ~bad.any()
                continue
            missing = "is a missing cell, which this model does not take. Drop the row or fill it"
            refuse_cells(bad & np.isnan(column), column, name, missing)
            refuse_cells(bad, column, name, f"is not finite in {real()}. Drop or correct the row")
        return finite

    def counted(self) -> Any:
        """The data without the rows of weight 0."""
        keep = self.weights > 0
        return self.data if keep.all() else jax.tree.map(lambda leaf: leaf[keep], self.data)

    def taken(self, source: Any) -> "Table":
        """Independent rows."""

        def take(leaf: Any) -> Any:
            return namespace(leaf, source).take(leaf, source, axis=0, mode="clip")

        return Table(*jax.tree.map(take, (self.data, self.weights, self.labels)))


def in_parts_like(sample: Rows, whole: Rows) -> Rows:
    """The `sample` in parts of the same shape as those of the `whole`, which is partitioned."""
    table, grid = Table(*jax.device_get(sample[:3])), whole.steps and whole.steps.grid
    if sample.steps is not None:
        lengths = sample.steps.lengths
        table = replace(table[: lengths.sum()], lengths=lengths)
    return table.in_parts(Layout.in_shape(len(table), table.lengths, whole.size, grid))


def concatenated(tables: Sequence[Table]) -> Table:
    if len(tables) == 1:
        return tables[0]
    fields = ((table.data, table.weights, table.labels, table.lengths) for table in tables)
    return Table(*jax.tree.map(lambda *arrays: np.concatenate(arrays), *fields))


def per_sequence(tree: Any, lengths: np.ndarray) -> list[Any]:
    ends = np.cumsum(lengths).tolist()
    return [entry(tree, slice(*pair)) for pair in zip([0, *ends], ends, strict=False)]
