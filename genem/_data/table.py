"""The user's data, weights and labels: checked, then padded or sampled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._data.numbers import as_numbers, in_precision, refuse_cells
from genem._data.rows import Rows, padded_size
from genem._data.sequences import joined, may_be_sequences, packed, require_plain_meaning
from genem._errors import InputError
from genem._model import has
from genem._runtime import entry, namespace, real, traced

SAMPLE_SIZE = 4096
_STRETCH = 128
_GOLDEN_RATIO = (1 + 5**0.5) / 2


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

    def columns(self) -> dict[str, Any]:
        """Each array of the data, under the name that a message should give it."""
        if isinstance(self.data, dict):
            return {f"data[{key!r}]": column for key, column in self.data.items()}
        return {"data": self.data}

    def rows(self) -> Rows:
        """Padded with weight 0. Every such row copies a sound one, so 0 x NaN never arises."""
        xp = namespace(self.weights)
        weights = xp.pad(self.weights, (0, padded_size(len(self)) - len(self)))
        source = xp.where(weights > 0, xp.arange(len(weights)), xp.argmax(weights > 0))
        steps = None if self.lengths is None else packed(self.lengths, len(weights))
        return jax.device_put(self._take(source, weights)._replace(steps=steps))

    def sample(self) -> "Table":
        """Equally weighted rows, the same for a row of weight 3 as for three copies of it."""
        xp = namespace(self.weights)
        ends = xp.cumsum(self.weights, dtype=float)
        if not traced(self.weights) and np.all(self.weights % 1 == 0):
            size = int(min(ends[-1], SAMPLE_SIZE))
        else:
            size = SAMPLE_SIZE if len(self) > SAMPLE_SIZE // 4 else SAMPLE_SIZE // 4
        # One row from each of `size` equal strata, at offsets that no periodic data can echo.
        strata = np.arange(size)
        positions = (strata + 0.1 + 0.8 * (strata * _GOLDEN_RATIO % 1)) / size
        source = xp.searchsorted(ends, positions * ends[-1], side="right")
        if self.lengths is not None:  # the copies of a sequence follow each other whole
            lengths, last = (
                np.repeat(a, self.lengths) for a in (self.lengths, np.cumsum(self.lengths) - 1)
            )
            length, last = xp.take(lengths, source), xp.take(last, source)
            source = last - (xp.take(ends, last) - positions * ends[-1]).astype(int) % length
        return Table(*self._take(source, xp.full(size, ends[-1] / size, real()))[:3])

    def excerpt(self) -> "Table":
        """A sample on which starts can compete. Of sequences, it is stretches of steps."""
        if self.lengths is None:
            return self.sample()
        starts = np.linspace(0, len(self) - _STRETCH, SAMPLE_SIZE // _STRETCH).astype(int)
        source = (starts[:, None] + np.arange(_STRETCH)).ravel()
        first = np.isin(source, np.cumsum(self.lengths)) | (np.arange(len(source)) % _STRETCH == 0)
        lengths = np.diff(np.flatnonzero(first), append=len(source))
        return Table(*self._take(source, self.weights[source])[:3], lengths)

    def as_given(self, tree: Any) -> Any:
        """Results for each row, without the padding, and as a list if the sequences came as one."""
        tree = jax.tree.map(lambda a: (a if traced(a) else np.array(a))[: len(self)], tree)
        if not self.listed:
            return tree
        ends = np.cumsum(self.lengths).tolist()
        return [entry(tree, slice(*pair)) for pair in zip([0, *ends], ends, strict=False)]

    def unit_weights(self, purpose: str) -> Any:
        """Of the independent units: the rows, or the sequences."""
        if self.lengths is None:
            return self.weights
        if len(self.lengths) == 1:
            raise InputError(f"{purpose} needs independent rows or sequences, not one sequence.")
        return self.weights[np.cumsum(self.lengths) - 1]

    def drawn(self, key: Array, count: int) -> Any:
        """The data of random rows, by their weights."""
        shares = self.weights / self.weights.sum()
        return self._take(jax.random.choice(key, len(self), (count,), p=shares), None).data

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

    def _take(self, source: Any, weights: Any) -> Rows:
        data, labels = jax.tree.map(
            lambda leaf: namespace(leaf, source).take(leaf, source, axis=0, mode="clip"),
            (self.data, self.labels),
        )
        return Rows(data, weights, labels)


def read_table(model: Any, data: Any, weights: Any = None, labels: Any = None) -> Table:
    if sequences := _sequences(model, data):
        data, lengths = sequences
        weights = _read_weights(weights, len(lengths), "sequences")
        table = read_table(model, data, namespace(weights).repeat(weights, lengths), labels)
        return replace(table, lengths=lengths, listed=True)
    if isinstance(data, Mapping):
        data = {key: as_numbers(column, f"data[{key!r}]") for key, column in data.items()}
    elif isinstance(data, tuple) and any(getattr(item, "ndim", 0) for item in data):
        raise InputError("data is a tuple of arrays. Pass columns as a dict, or rows as an array.")
    else:
        data = as_numbers(data, "data")
    _row_count(data)
    if has(model, "prepare"):
        data = model.prepare(data)
    count = _row_count(data)
    return Table(
        jax.tree.map(in_precision, data),
        _read_weights(weights, count),
        None if labels is None else read_states(labels, count, "labels"),
    )


def _sequences(model: Any, data: Any) -> tuple[Any, np.ndarray] | None:
    """The steps and the lengths, if the model takes `data` as several sequences."""
    if not may_be_sequences(data) or not has(model, "reads_sequences"):
        return None
    try:
        steps, _ = joined(data[:1], "data")
    except InputError:
        steps = None
    if not model.reads_sequences(steps):
        return None
    require_plain_meaning(data)
    return joined(data, "data")


def as_steps(table: Table, weighted: bool) -> Table:
    """For a sequential model: rows that did not come as a list are one sequence."""
    if table.listed:
        return table
    if weighted:
        raise InputError("weights are for whole sequences: pass a list of them, and a weight each.")
    return replace(table, lengths=np.array([len(table)]))


def read_states(states: Any, count: int, name: str) -> Any:
    """One value of a discrete latent for each row, or -1."""
    states = joined(states, name)[0] if may_be_sequences(states) else states
    states = _one_per_row(states, count, name)
    if traced(states):  # -2 matches no state, which fails the fit
        return jnp.where(states == jnp.round(states), states, -2).astype(int)
    whole = np.isfinite(states) & (states == np.round(states.astype(float)))
    refuse_cells(
        ~whole | (abs(states) >= 2**31), states, name, "is not a state, nor -1 for unknown"
    )
    return states.astype(np.int32)


def _row_count(data: Any) -> int:
    columns = data if isinstance(data, dict) else {"data": data}
    counts = {key: len(column) if column.ndim else 0 for key, column in columns.items()}
    if len(set(counts.values())) > 1:
        raise InputError(f"The columns of data differ in length: {counts}.")
    if not counts or any(column.size == 0 or column.ndim == 0 for column in columns.values()):
        raise InputError("data has no rows, or no columns. Pass one row for each observation.")
    return max(counts.values())


def _one_per_row(values: Any, count: int, name: str, unit: str = "rows") -> Any:
    values = as_numbers(values, name)
    if values.shape != (count,):
        raise InputError(
            f"{name} has shape {values.shape}, but the data have {count} {unit}. Give one for each."
        )
    return values


def _read_weights(weights: Any, count: int, unit: str = "rows") -> Any:
    if weights is None:
        return np.ones(count, real())
    weights = _one_per_row(weights, count, "weights", unit).astype(real())
    usable = (weights >= 0) & (weights < np.inf)
    if traced(weights):  # cannot raise, so every result becomes NaN
        return jnp.where(usable.all() & weights.any(), weights, jnp.nan)
    refuse_cells(~usable, weights, "weights", "is not a frequency: it must be finite and 0 or more")
    if not weights.any():
        raise InputError("All weights are 0, which leaves no rows.")
    return weights
