"""The user's data, weights and labels, checked and made a `Table`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from genem._core.errors import InputError
from genem._core.protocols import has
from genem._core.runtime import namespace, real, traced
from genem._data.numbers import as_numbers, in_precision, refuse_cells
from genem._data.sequences import joined, may_be_sequences, require_plain_meaning
from genem._data.table import Table


def read_table(model: Any, data: Any, weights: Any = None, labels: Any = None) -> Table:
    if sequences := _sequences(model, data):
        data, lengths = sequences
        weights = read_weights(weights, len(lengths), "sequences")
        table = _read_rows(model, data, namespace(weights).repeat(weights, lengths), labels)
        return replace(table, lengths=lengths, listed=True)
    return _read_rows(model, data, weights, labels)


def _read_rows(model: Any, data: Any, weights: Any, labels: Any) -> Table:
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
        read_weights(weights, count),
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


def read_states(states: Any, count: int | None, name: str) -> Any:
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


def _one_per_row(values: Any, count: int | None, name: str, unit: str = "rows") -> Any:
    values = as_numbers(values, name)
    count = values.size if count is None else count  # not known yet
    if values.shape != (count,):
        raise InputError(
            f"{name} has shape {values.shape}, but the data have {count} {unit}. Give one for each."
        )
    return values


def read_weights(weights: Any, count: int | None, unit: str = "rows") -> Any:
    if weights is None:
        return np.broadcast_to(np.ones((), real()), count or 0)
    weights = _one_per_row(weights, count, "weights", unit).astype(real())
    usable = (weights >= 0) & (weights < np.inf)
    if traced(weights):  # cannot raise, so every result becomes NaN
        return jnp.where(usable.all() & weights.any(), weights, jnp.nan)
    refuse_cells(~usable, weights, "weights", "is not a frequency: it must be finite and 0 or more")
    if not weights.any():
        raise InputError("All weights are 0, which leaves no rows.")
    return weights
