"""Rows that are groups of unequal size."""

from collections import UserDict
from collections.abc import Mapping, MutableMapping
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.dependencies import is_into_dataframe

from genem._core.errors import InputError
from genem._core.runtime import traced
from genem._data.columns import read_column
from genem._data.numbers import refuse_cells
from genem._data.table import per_sequence

MEMBER = "_member"
_MOST_CELLS = 2**28  # in one padded column
_FEW_CELLS = 2**20


class Members:
    """A column of groups that lie end to end, without padding."""

    def __init__(self, cells: np.ndarray, sizes: np.ndarray) -> None:
        self.cells, self.sizes = cells, sizes

    def padded(self, groups: Any = slice(None), width: int | None = None) -> np.ndarray:
        """Some of the groups, each cut or padded to `width` members."""
        starts, sizes = (np.cumsum(self.sizes) - self.sizes)[groups], self.sizes[groups]
        width = width or self.sizes.max()
        if len(sizes) * width > _MOST_CELLS:
            raise InputError(
                f"{len(sizes)} groups, padded to the {width} rows of the largest, are past the "
                f"limit of {_MOST_CELLS} cells."
            )
        rows, places = np.nonzero(np.arange(width) < sizes[:, None])
        padded = _padding((len(sizes), width, *self.cells.shape[1:]), self.cells.dtype)
        padded[rows, places] = self.cells[starts[rows] + places]
        return padded


def _padding(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)


def width_of(data: Any) -> int:
    """To which these groups are padded; 0 for other data."""
    is_grouped = isinstance(data, dict) and np.ndim(data.get(MEMBER, 0)) == 2
    return data[MEMBER].shape[1] if is_grouped else 0


def widened(data: Any, width: int) -> Any:
    """Narrower groups with more padding. Other data are left as they are."""
    if not 0 < (own := width_of(data)) < width:
        return data

    def padded(column: np.ndarray) -> np.ndarray:
        more = _padding((len(column), width - own, *column.shape[2:]), column.dtype)
        return np.concatenate([column, more], 1)

    return {name: padded(c) if c.shape[1:2] == (own,) else c for name, c in data.items()}


class Groups(UserDict[str, Any]):
    """What `group` gives if padding would take much room. A column is padded when it is read."""

    def __getitem__(self, name: str) -> Any:
        column = self.data[name]
        return column.padded() if isinstance(column, Members) else column


def _rebuilt(names: Any, columns: Any) -> Any:
    return dict(zip(names, columns, strict=True))


jax.tree_util.register_pytree_node(
    Groups, lambda groups: ([groups[n] for n in sorted(groups)], tuple(sorted(groups))), _rebuilt
)


def group(frame: Any, by: str) -> MutableMapping[str, np.ndarray]:
    """Gather the rows that share a value of a column, for a model of one whole group.

    Args:
        frame: a dict of columns or a data frame. Text, other than in `by`, must be declared as
            categories.
        by: the column that names the groups.

    Returns:
        A mapping from each column to an array (groups, members), the groups in sorted order.
        Smaller groups are padded at the end: programs treat the padding as missing, and the column
        `"_member"` is false there. If `by` holds numbers, that column has the group's own. Where
        the padding would take much room, a column is padded only when you read it.

    Raises:
        InputError: `by` is not a column or has a gap, or the columns differ in length.

    Example:
        >>> import genem
        >>> genem.group({"id": [7, 7, 9], "y": [1.0, 2.0, 3.0]}, by="id")["y"].tolist()
        [[1.0, 2.0], [3.0, nan]]
    """
    if is_into_dataframe(frame):
        frame = nw.from_native(frame, eager_only=True).to_dict()
    if not hasattr(frame, "keys"):
        raise InputError("group needs a dict of columns or a data frame.")
    names = list(frame.keys())
    if not isinstance(by, str) or by not in names:
        raise InputError(f"by={by!r} is not among the columns {names}.")
    keys = np.asarray(frame[by])
    if keys.ndim != 1 or not len(keys):
        raise InputError(f"data[{by!r}] must hold one value for each row, and at least one row.")
    absent = [key is None or (key == key) is not True for key in keys.tolist()]
    refuse_cells(absent, keys, f"data[{by!r}]", "names no group. Drop the row or fill the cell")
    labels, codes, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    grouped = Groups({MEMBER: Members(np.ones(len(keys), bool), sizes)})
    grouped |= {by: labels} if labels.dtype.kind in "biuf" else {}
    order = np.argsort(codes, kind="stable")
    for name in (name for name in names if name != by):
        found = read_column(frame[name], name)
        column = found.coded(found.levels if found.declared else None)
        if column.shape[:1] != keys.shape:
            raise InputError(f"data[{name!r}] and data[{by!r}] differ in length.")
        grouped[name] = Members(column[order], sizes)
    wasteful = len(sizes) * sizes.max() > 4 * len(keys) + _FEW_CELLS
    return grouped if wasteful else dict(grouped)


def as_sequences(groups: Mapping[str, Any], by_name: bool) -> list[Any]:
    """Each group's members in their order: as a dict of columns, or else as one array."""
    columns = groups.data if isinstance(groups, Groups) else groups
    if traced(columns[MEMBER]):
        raise InputError("Under jit or vmap, pass the sequences as a list, and not as groups.")
    if not isinstance(members := columns[MEMBER], Members):
        mask = np.asarray(members)
        members = Members(mask[mask], mask.sum(1))
        columns = {n: Members(c[mask], members.sizes) for n, c in columns.items() if c.ndim > 1}
    cells = {n: c.cells for n, c in columns.items() if isinstance(c, Members) and n != MEMBER}
    steps = cells if by_name else np.column_stack([*cells.values()])
    return per_sequence(steps, members.sizes)
