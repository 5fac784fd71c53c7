"""The user's data, weights and labels: checked, then padded or sampled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._data.numbers import as_numbers, in_precision, refuse_cells
from genem._data.rows import Rows, padded_size
from genem._errors import InputError
from genem._model import has
from genem._runtime import namespace, real, traced

SAMPLE_SIZE = 4096
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Table:
    """Rows as given."""

    data: Any
    weights: Any
    labels: Any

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
        return jax.device_put(self._take(source, weights))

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
        return Table(*self._take(source, xp.full(size, ends[-1] / size, real())))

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


def read_states(states: Any, count: int, name: str) -> Any:
    """One value of a discrete latent for each row, or -1."""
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


def _one_per_row(values: Any, count: int, name: str) -> Any:
    values = as_numbers(values, name)
    if values.shape != (count,):
        raise InputError(
            f"{name} has shape {values.shape}, but the data have {count} rows. Give one for each."
        )
    return values


def _read_weights(weights: Any, count: int) -> Any:
    if weights is None:
        return np.ones(count, real())
    weights = _one_per_row(weights, count, "weights").astype(real())
    usable = (weights >= 0) & (weights < np.inf)
    if traced(weights):  # cannot raise, so every result becomes NaN
        return jnp.where(usable.all() & weights.any(), weights, jnp.nan)
    refuse_cells(~usable, weights, "weights", "is not a frequency: it must be finite and 0 or more")
    if not weights.any():
        raise InputError("All weights are 0, which leaves no rows.")
    return weights
