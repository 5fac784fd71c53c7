"""Rows that a model cannot take, found through the model itself and named down to the cell."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from genem._core.errors import InputError, renumbering
from genem._core.protocols import Params
from genem._core.runtime import to_host, traced, transformed
from genem._data.buckets import Buckets
from genem._data.numbers import cell_name
from genem._data.rows import Rows
from genem._data.sequences import rounded
from genem._data.stream import Stream
from genem._data.table import Table
from genem._engine import rowwise
from genem._engine.problem import Problem

Data = Table | Stream | Buckets

_MOST_CELLS = 1024  # tried in one row
_OVERRUNS = (
    "makes the model index past the end of an array. Codes count from 0; clip one that is masked.",
    "makes a product of integers overflow in the model. Pass that column as floats.",
)


def require_possible_rows(problem: Problem, table: Data, params: Params, where: str) -> None:
    causes = "Either the model cannot produce such a value, or these parameters rule it out."
    _require(
        lambda rows: ~np.isneginf(np.asarray(rowwise.scores(problem._replace(rows=rows), params))),
        problem,
        table,
        f"has probability 0 {where}. {causes}",
    )


def require_support(problem: Problem, table: Data, params: Params, where: str) -> None:
    if problem.model.impossibilities:
        lead = f"has probability 0 {where}: "
        _require_none(rowwise.impossibilities, problem, table, params, lead)


def require_no_complaints(problem: Problem, table: Data, params: Params) -> None:
    if problem.model.complaints:
        _require_none(rowwise.complaints, problem, table, params)


def _require_none(ask: Any, problem: Problem, table: Data, params: Params, lead: str = "") -> None:
    """`ask` gives messages, each with a flag for every row."""

    def flags(rows: Any) -> dict[str, Any]:
        return to_host(ask(problem._replace(rows=rows), params))

    found = flags(problem.rows)
    for text in (text for text in found if found[text].any()):
        _require(lambda rows, text=text: ~flags(rows)[text], problem, table, lead + text)  # type: ignore[misc]


def require_valid_codes(problem: Problem, table: Data, params: Params) -> Any:
    """JAX reads an array's last entry for an index past its end, and lets integers wrap.

    Returns whether traced codes are valid.
    """
    model, columns = problem.model, table.digest.columns().values()
    if model.block_kernel or model.cannot_overrun or not any(map(_may_hold_codes, columns)):
        return True
    if transformed():
        return ~jnp.stack(rowwise.overruns(problem, params)).any()

    def ask(problem: Problem, params: Params) -> dict[str, Any]:
        return dict(zip(_OVERRUNS, rowwise.overruns(problem, params), strict=True))

    _require_none(ask, problem, table, params)
    return True


def _may_hold_codes(column: Any) -> bool:
    if traced(column):
        return column.dtype.kind == "i"
    head = column[:64].astype(float)
    return bool(((np.floor(head) == head) | np.isnan(head)).all(0).any())


def _require(passes: Callable[[Any], Any], problem: Problem, table: Data, complaint: str) -> None:
    if isinstance(table, Table):
        return _require_of(passes, problem.rows, table, complaint)
    for piece, numbers in table.pieces():
        with renumbering(numbers.__getitem__):
            rows = jax.device_put(piece.padded(rounded(len(piece))))
            _require_of(passes, rows, piece, complaint)


def _require_of(passes: Callable[[Any], Any], rows: Rows, table: Table, complaint: str) -> None:
    good = passes(rows)[: len(table)] | (table.weights == 0)
    if good.all():
        return
    # The cell at fault is the one that mends the row when it takes a good row's value.
    row, other = int(good.argmin()), int((good & (table.weights > 0)).argmax())
    columns = table.columns()
    cells = [(n, i) for n, column in columns.items() for i in np.ndindex(column.shape[1:])]
    cells = cells[:_MOST_CELLS]
    copies = jax.tree.map(lambda a: np.repeat(a[row : row + 1], len(cells), 0), table.data)
    trials = Table(copies, np.ones(len(cells), table.weights.dtype), None)
    for trial, (name, index) in enumerate(cells):
        trials.columns()[name][trial, *index] = columns[name][other, *index]
    mended = np.flatnonzero(passes(trials.rows())[: len(cells)])
    if len(mended) != 1 and len(cells) != 1:
        raise InputError(f"data, row {row} {complaint}")
    name, index = cells[mended[0] if len(mended) else 0]
    raise InputError(f"{cell_name(name, (row, *index))}: {columns[name][row, *index]} {complaint}")
