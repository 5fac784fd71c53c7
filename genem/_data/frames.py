"""Data frames as numbers, and back. A fit remembers their names and levels as a `Schema`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.dependencies import is_into_dataframe, is_into_series

from genem._core.errors import InputError, listed
from genem._core.protocols import has
from genem._data.batches import Batches
from genem._data.columns import Column, read_column
from genem._data.groups import MEMBER, as_sequences


@dataclass(frozen=True)
class Schema:
    """The columns that a model reads."""

    names: tuple[str, ...]
    levels: tuple[tuple[Any, ...] | None, ...]  # of each text or categorical column, by code
    layout: str  # as the model gets them: "dict", "matrix", or "vector" for a series

    @property
    def numbered(self) -> tuple[str, ...]:
        """The columns that the model knows only by position."""
        return () if self.layout == "dict" else self.names

    @property
    def level_counts(self) -> Any:
        """Laid out as a row is, with 0 for a column of numbers."""
        counts = [len(levels or ()) for levels in self.levels]
        by_layout = {"dict": dict(zip(self.names, counts, strict=True)), "matrix": counts}
        return by_layout.get(self.layout, counts[0])

    def encode(self, data: Any) -> Any:
        if isinstance(data, Batches):
            return Batches(lambda: map(self.encode, data))
        if isinstance(data, list | tuple):
            return [self.encode(sequence) for sequence in data]
        columns = _columns(data)
        if self.layout == "vector" and len(columns) == 1:
            columns = dict(zip(self.names, columns.values(), strict=True))
        if absent := [repr(name) for name in self.names if name not in columns]:
            present = listed(map(repr, columns))
            raise InputError(f"The data lack the column {listed(absent)}. They have {present}.")
        coded = {
            name: read_column(columns[name], name).coded(levels)
            for name, levels in zip(self.names, self.levels, strict=True)
        }
        if self.layout == "dict":
            return coded
        if len({column.shape for column in coded.values()}) > 1:
            raise InputError("The columns of data differ in length.")
        return np.stack([*coded.values()], -1) if self.layout == "matrix" else coded[self.names[0]]

    def decode(self, rows: Any, like: Any = None, within: bool = False) -> Any:
        """As a frame of the same kind as `like`, or else a dict; or `within` that frame."""
        if isinstance(rows, list):
            like = like if isinstance(like, list | tuple) else [like] * len(rows)
            return [self.decode(*pair, within) for pair in zip(rows, like, strict=True)]
        if not isinstance(rows, Mapping):
            rows = dict(zip(self.names, rows.reshape(len(rows), len(self.names)).T, strict=True))
        levels = dict(zip(self.names, self.levels, strict=True))
        columns = {name: _decoded(values, levels.get(name)) for name, values in rows.items()}
        if not is_frame(like) or any(values.ndim != 1 for values in columns.values()):
            return columns
        native = nw.from_native(like, eager_only=True, allow_series=True)
        frame = native.to_frame() if isinstance(native, nw.Series) else native
        own = {str(name): name for name in frame.columns}
        own |= {self.names[0]: frame.columns[0]} if len(frame.columns) == len(columns) == 1 else {}
        series = [
            nw.new_series(
                own.get(name, name),
                values.tolist() if values.dtype == object else values,
                backend=frame.implementation,
            )
            for name, values in columns.items()
        ]
        if within:
            frame = frame.with_columns(series)
        else:
            frame = series[0].to_frame().with_columns(series[1:])
        return (
            frame.get_column(frame.columns[0]) if self.layout == "vector" else frame
        ).to_native()


class Framed(NamedTuple):
    """Columns by name, and how to read them."""

    data: Any
    schema: Schema
    declared: bool = True  # false if the codes came from whichever values these rows happen to hold


def is_frame(data: Any) -> bool:
    return is_into_dataframe(data) or is_into_series(data)


def with_schema(data: Any, schema: Schema | None) -> Any:
    """Later data: matched by name if they have names, and otherwise by position."""
    first = next(iter(data), None) if schema and isinstance(data, Batches) else data
    first = first[0] if isinstance(first, list | tuple) and first else first
    named = is_frame(first) or isinstance(first, Mapping)
    return Framed(data, schema) if schema and named and not isinstance(data, Framed) else data


def framed(model: Any, data: Any) -> Any:
    """Frames, or a list of them, with the schema that suits the model. Other data as they are."""
    if isinstance(data, Framed):
        return data._replace(data=_ungrouped(model, data.data, by_name=True))
    data = _ungrouped(model, data)
    if isinstance(data, Batches):  # the first sets the levels
        found_first = framed(model, next(iter(data), None))
        return found_first._replace(data=data) if isinstance(found_first, Framed) else data
    frames = data if isinstance(data, list | tuple) and data else [data]
    if not is_frame(frames[0]) and hasattr(frames[0], "collect"):
        raise InputError("data is a lazy frame. Collect it, or pass its parts as genem.Batches.")
    if not all(map(is_frame, frames)):
        return data
    parts = [_columns(frame) for frame in frames]
    if not parts[0]:
        raise InputError("data has no columns.")
    row = {n: np.ones((), float if s.dtype.is_float() else int) for n, s in parts[0].items()}
    wanted = getattr(model, "columns", ())
    wanted = [] if is_into_series(frames[0]) else wanted(row) if callable(wanted) else wanted
    found: dict[str, Column] = {}
    for name in map(str, wanted or row):
        columns = [read_column(part[name], name) for part in parts if name in part]
        found[name] = Column.joined(columns, name)
        takes_text = model.accepts_text(name) if has(model, "accepts_text") else bool(wanted)
        if found[name].levels is not None and not takes_text:
            raise InputError(
                f"The column {name!r} holds text or categories, where this model needs numbers. "
                "Leave it out, convert it, or give it a Categorical emission."
            )
    layout = "dict" if wanted else "vector" if is_into_series(frames[0]) else "matrix"
    schema = Schema(tuple(found), tuple(column.levels for column in found.values()), layout)
    return Framed(data, schema, all(column.declared for column in found.values()))


def _ungrouped(model: Any, data: Any, by_name: bool = False) -> Any:
    grouped = isinstance(data, Mapping) and MEMBER in data
    if grouped and getattr(model, "groups_are_sequences", False):
        return as_sequences(data, by_name or bool(model.columns(data)))
    return data


def _columns(data: Any) -> dict[str, Any]:
    if isinstance(data, Mapping):
        return {str(name): column for name, column in data.items()}
    try:
        frame = nw.from_native(data, eager_only=True, allow_series=True)
    except nw.exceptions.DuplicateError:
        raise InputError("Two columns of data have the same name. Rename one.") from None
    if isinstance(frame, nw.Series):
        return {"data" if frame.name in (None, "") else str(frame.name): frame}
    columns = {str(series.name): series for series in frame.iter_columns()}
    if len(columns) < len(frame.columns):
        raise InputError("Two columns of data have the same name. Rename one.")
    return columns


def _decoded(codes: np.ndarray, levels: tuple[Any, ...] | None) -> np.ndarray:
    if levels is None:
        return codes
    # An expectation between two levels, as of a Bernoulli, becomes the more probable.
    places = np.nan_to_num(np.round(codes * 1.0), nan=len(levels)).astype(int)
    return np.array([*levels, None], object)[places.clip(max=len(levels))]
