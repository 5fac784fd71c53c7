"""One column of a data frame: numbers with NaN for nulls, or text and categories as codes."""

import numbers
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from genem._core.errors import InputError, listed
from genem._data.numbers import as_numbers, refuse_cells


class Column(NamedTuple):
    name: str
    values: Any  # numbers; with `levels`, objects, and None for a null
    levels: tuple[Any, ...] | None = None
    declared: bool = True  # whether the column's type sets the levels, or it has none

    @classmethod
    def joined(cls, parts: list["Column"], name: str) -> "Column":
        """One with the levels of all."""
        if all(part.levels == parts[0].levels for part in parts):
            return parts[0] if parts else cls(name, ())
        return _by_value(name, np.concatenate([part.values.astype(object) for part in parts]))

    def coded(self, levels: tuple[Any, ...] | None) -> Any:
        """Integers, unless some are missing."""
        where = f"data[{self.name!r}]"
        if levels is None:
            return self.values if self.levels is None else as_numbers(self.values, where)
        code = {level: place for place, level in enumerate(levels)}
        cells = self.values.tolist()
        codes = np.array([np.nan if _is_null(cell) else code.get(cell, -1) for cell in cells])
        known = listed(map(repr, levels))
        refuse_cells(codes == -1, self.values, where, f"is not among the fit's levels ({known})")
        return codes


def read_column(column: Any, name: str) -> Column:
    column = nw.from_native(column, series_only=True, pass_through=True)
    if not isinstance(column, nw.Series):
        if np.asarray(column).dtype.kind in "OU":
            return _by_value(name, np.asarray(column, object))
        return Column(name, as_numbers(column, f"data[{name!r}]"))
    dtype, null = column.dtype, column.is_null().to_numpy()
    if dtype.is_temporal():
        raise InputError(f"The column {name!r} holds dates or durations. Convert them to numbers.")
    if dtype.is_numeric() or dtype == nw.Boolean:
        known = as_numbers(column.drop_nulls().to_numpy(), f"data[{name!r}]")
        if not null.any():
            return Column(name, known)
        values = np.full(len(column), np.nan)
        values[~null] = known
        return Column(name, values)
    if dtype.is_nested():
        return Column(name, as_numbers(column.to_list(), f"data[{name!r}]"))
    values = np.fromiter(column.to_list(), object, len(column))
    values[null] = None
    if dtype == nw.Enum or (dtype == nw.Categorical and column.implementation.is_pandas_like()):
        levels = tuple(column.cat.get_categories().to_list())
        if all(isinstance(level, str | numbers.Real) for level in levels):
            return Column(name, values, levels)
        values[~null] = values[~null].astype(str)  # such as the intervals of pandas.cut
        return Column(name, values, tuple(map(str, levels)))
    return _by_value(name, values)


def _by_value(name: str, values: np.ndarray) -> Column:
    """Text has its distinct values as levels, sorted."""
    text = np.array([isinstance(cell, str) for cell in values.tolist()])
    if not text.any():
        return Column(name, as_numbers(values, f"data[{name!r}]"))
    other = ~text & ~np.array([_is_null(cell) for cell in values.tolist()])
    rarer = text if text.sum() <= other.sum() else other
    refuse_cells(rarer, values, f"data[{name!r}]", "makes this a column of both text and numbers")
    return Column(name, values, tuple(sorted(set(values[text].tolist()))), declared=False)


def _is_null(cell: Any) -> bool:
    return cell is None or cell != cell
