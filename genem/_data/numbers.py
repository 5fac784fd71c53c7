"""Arrays of numbers from what users pass, and errors that point at a cell."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.sparse import issparse

from genem._core.errors import InputError
from genem._core.runtime import real, traced

_MOST_SPARSE_CELLS = 2**24  # that are made dense at once


def as_numbers(value: Any, name: str) -> Any:
    """Read what a user passed as an array of booleans, integers or floats.

    Args:
        value: anything like an array. None and masked cells become NaN.
        name: what an `InputError` calls it.

    Returns:
        A NumPy array, or a JAX one if `value` is traced.

    Example:
        >>> as_numbers([1, None], "sigma")
        array([ 1., nan])
    """
    if traced(value):
        return jnp.asarray(value)
    if issparse(value):
        if math.prod(value.shape) > _MOST_SPARSE_CELLS:
            raise InputError(
                f"{name} is a large sparse matrix. That can be the data, but no part of them."
            )
        value = value.toarray()
    if isinstance(value, list | tuple) and any(map(_holds_masks, value)):
        value = [as_numbers(row, name) for row in value]
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        shapes = [np.shape(np.asarray(row, dtype=object)) for row in value]
        row = next((i for i, shape in enumerate(shapes) if shape != shapes[0]), 0)
        raise InputError(
            f"{name}, row {row}: its shape is {shapes[row]}, and that of row 0 is {shapes[0]}. "
            "All rows must have one shape."
        ) from None
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind in "mM":
        raise InputError(f"{name} holds dates or durations. Convert them to numbers.")
    cells = np.asarray(value, dtype=object)
    usable = np.vectorize(
        lambda cell: cell is None or isinstance(cell, numbers.Number | np.bool_), otypes=[bool]
    )(cells) & ~np.vectorize(lambda cell: isinstance(cell, complex), otypes=[bool])(cells)
    refuse_cells(~usable, cells, name, "is not a real number. Convert it, or code it as an integer")
    return cells.astype(float)


def _holds_masks(item: Any) -> bool:
    nested = isinstance(item, list | tuple)
    return any(map(_holds_masks, item)) if nested else isinstance(item, np.ma.MaskedArray)


def in_precision(array: Any) -> Any:
    """Floats in the precision in force. Integers stay so, as indices, if their products fit."""
    if array.dtype.kind == "b":
        return array
    integer = np.dtype(f"int{real().itemsize * 8}")
    if array.dtype.kind in "iu":
        limit = math.isqrt(np.iinfo(integer).max)
        if traced(array) or -limit <= array.min(initial=0) <= array.max(initial=0) <= limit:
            return array if array.dtype == integer else array.astype(integer)
    with np.errstate(over="ignore"):  # the infinity is reported with its row
        return array if array.dtype == real() else array.astype(real())


def refuse_cells(bad: Any, values: Any, name: str, complaint: str) -> None:
    """Raise an `InputError` that names the first bad cell, if there is one.

    Args:
        bad: a flag for each cell.
        values: the cells, with rows on the first axis.
        name: what the message calls them.
        complaint: the end of the message.

    Example:
        >>> counts = np.array([3, -1])
        >>> refuse_cells(counts < 0, counts, "data", "is not a count")
        Traceback (most recent call last):
        InputError: data, row 1: -1 is not a count.
    """
    if np.any(bad):
        index = np.unravel_index(np.argmax(bad), np.shape(bad))
        value = np.asarray(values[index]).tolist()
        raise InputError(f"{cell_name(name, index)}: {value!r} {complaint}.")


def cell_name(name: str, index: tuple[Any, ...]) -> str:
    row = [f"row {i}" for i in index[:1]]
    column = ["column " + ", ".join(map(str, index[1:]))] if index[1:] else []
    return ", ".join([name, *row, *column])
