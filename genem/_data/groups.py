"""Rows that are groups of unequal size."""

from typing import Any

import numpy as np

from genem._core.errors import InputError
from genem._data.columns import read_column
from genem._data.numbers import refuse_cells

MEMBER = "_member"
_MOST_CELLS = 2**28  # in one padded column


def group(frame: Any, by: str) -> dict[str, np.ndarray]:
    """Gather the rows that share a value of the column `by`, for a model of one whole group.

    `frame` is a dict of columns or a data frame. The result has a row for each group, in sorted
    order, in which each column is a vector over the members. Smaller groups are padded at the end:
    programs treat the padding as missing, and `row["_member"]` is false there. If `by` holds
    numbers, `row[by]` is the group's own. Other text must be declared as categories.
    """
    if not hasattr(frame, "columns") and not hasattr(frame, "keys"):
        raise InputError("group needs a dict of columns or a data frame.")
    names = list(frame.columns if hasattr(frame, "columns") else frame.keys())
    if not isinstance(by, str) or by not in names:
        raise InputError(f"by={by!r} is not among the columns {names}.")
    keys = np.asarray(frame[by])
    if keys.ndim != 1 or not len(keys):
        raise InputError(f"data[{by!r}] must hold one value for each row, and at least one row.")
    absent = [key is None or (key == key) is not True for key in keys.tolist()]
    refuse_cells(absent, keys, f"data[{by!r}]", "names no group. Drop the row or fill the cell")
    labels, codes, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    if len(sizes) * sizes.max() > _MOST_CELLS:
        raise InputError(
            f"{len(sizes)} groups, padded to the {sizes.max()} rows of the largest, are past the "
            f"limit of {_MOST_CELLS} cells."
        )
    member = np.arange(sizes.max()) < sizes[:, None]
    grouped = {MEMBER: member} | ({by: labels} if labels.dtype.kind in "biuf" else {})
    order = np.argsort(codes, kind="stable")
    for name in (name for name in names if name != by):
        found = read_column(frame[name], name)
        column = found.coded(found.levels if found.declared else None)
        if column.shape[:1] != keys.shape:
            raise InputError(f"data[{name!r}] and data[{by!r}] differ in length.")
        padding = np.nan if column.dtype.kind == "f" else 0
        grouped[name] = np.full(member.shape + column.shape[1:], padding, column.dtype)
        grouped[name][member] = column[order]
    return grouped
