"""Rows that are the steps of sequences: joined end to end, and packed into lanes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.errors import InputError
from genem._core.runtime import namespace
from genem._data.numbers import as_numbers

_MOST_LANES = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Steps:
    """Where each row lies in a grid of time x lanes. A lane holds whole sequences, one after
    another, so one long sequence among short ones costs no more than its own length."""

    place: Array  # time * lanes + lane; past the end for a row of padding
    source: Array  # the row in each place, or -1
    first: Array  # whether the row begins a sequence
    grid: tuple[int, int] = field(metadata={"static": True})
    single: bool = field(metadata={"static": True})  # whether there is known to be one sequence

    @property
    def lengths(self) -> np.ndarray:
        """Of the sequences."""
        return np.diff(np.flatnonzero(self.first), append=(np.asarray(self.source) >= 0).sum())

    def to_grid(self, tree: Any) -> tuple[Any, Array]:
        """Arrays (rows, ...) as (time, ..., lanes), and where sequences begin.

        An empty place becomes a sequence of one step, which no row reads back.
        """
        source = jnp.maximum(self.source, 0).reshape(self.grid)  # row 0 begins a sequence
        return jax.tree.map(lambda a: jnp.moveaxis(a[source], 1, -1), tree), self.first[source]

    def to_rows(self, tree: Any) -> Any:
        def read(array: Array) -> Array:
            flat = jnp.moveaxis(array, -1, 1).reshape(-1, *array.shape[1:-1])
            return flat[jnp.where(self.place < len(flat), self.place, 0)]

        return jax.tree.map(read, tree)


def lanes_of(lengths: np.ndarray, time: int) -> tuple[np.ndarray, np.ndarray]:
    """For each sequence, its lane and when it begins there."""
    places, lane, used = [], 0, 0
    for length in lengths.tolist():
        lane, used = (lane + 1, 0) if used + length > time else (lane, used)
        places.append((lane, used))
        used += length
    return tuple(np.transpose(places))


def packed(lengths: np.ndarray, rows: int, grid: tuple[int, int] | None = None) -> Steps:
    """For sequences that lie end to end in the first of `rows` rows."""
    time = grid[0] if grid else rounded(max(lengths.max(), -(-lengths.sum() // _MOST_LANES)))
    lanes, offsets = lanes_of(lengths, time)
    width = grid[1] if grid else rounded(lanes[-1] + 1)
    within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    place = (np.repeat(offsets, lengths) + within) * width + np.repeat(lanes, lengths)
    source, padding = np.full(time * width, -1, np.int32), (0, rows - len(place))
    source[place] = np.arange(len(place))
    place = np.pad(place, padding, constant_values=time * width).astype(np.int32)
    single = grid is None and len(lengths) == 1
    return Steps(place, source, np.pad(within == 0, padding), (time, width), single)  # type: ignore[arg-type]


def rounded(count: int, bits: int = 3) -> int:
    """Up to one of a few sizes, which share compiled code."""
    unit = 2 ** max(int(count).bit_length() - bits, 0)
    return int(-(-count // unit) * unit)


def may_be_sequences(data: Any) -> bool:
    """Whether `data` is a collection of things that have rows themselves."""
    if not isinstance(data, list | tuple):
        return getattr(data, "ndim", 0) == 3
    return bool(data) and all(hasattr(item, "__len__") and type(item) is not str for item in data)


def require_plain_meaning(data: Any) -> None:
    nested = all(isinstance(item, list | tuple) for item in data)
    if nested and len(data) > 1 and len(set(map(len, data))) == 1 and np.ndim(data[0]) == 1:
        raise InputError(
            "data is a list of lists of one length, which could be several sequences, or the steps "
            "of one. Pass a list of arrays for the first, or one array for the second."
        )


def joined(sequences: Any, name: str) -> tuple[Any, np.ndarray]:
    """The steps of all the sequences in one array, or one dict of columns; and the lengths."""
    if hasattr(sequences, "ndim"):
        array = as_numbers(sequences, name)
        return array.reshape(-1, *array.shape[2:]), np.full(len(array), array.shape[1])
    parts, lengths = [], []
    for index, sequence in enumerate(sequences):
        where = f"{name}, sequence {index}"
        columns = sequence if isinstance(sequence, Mapping) else {None: sequence}
        part = {key: as_numbers(column, where) for key, column in columns.items()}
        counts = {len(column) if column.ndim else 0 for column in part.values()}
        if len(counts) != 1 or 0 in counts:
            raise InputError(f"{where} has no steps, or columns of different lengths.")
        parts.append(part)
        lengths.append(counts.pop())
        if _step_shapes(part) != _step_shapes(parts[0]):
            raise InputError(f"{where} has other columns than sequence 0.")
    join = namespace([list(part.values()) for part in parts]).concatenate
    whole = {key: join([part[key] for part in parts]) for key in parts[0]}
    return whole.get(None, whole), np.array(lengths)


def _step_shapes(columns: dict[Any, Any]) -> dict[Any, tuple[int, ...]]:
    return {key: column.shape[1:] for key, column in columns.items()}
