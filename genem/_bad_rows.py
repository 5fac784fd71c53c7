"""Rows that a model cannot take, found through the model itself and named down to the cell."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from genem._data.numbers import cell_name
from genem._data.table import Table
from genem._engine import rowwise
from genem._engine.problem import Problem
from genem._errors import InputError
from genem._model import Params, is_tuned
from genem._runtime import transformed

_MOST_CELLS = 1024  # tried in one row


def require_possible_rows(problem: Problem, table: Table, params: Params, where: str) -> None:
    _require(
        lambda rows: ~np.isneginf(np.asarray(rowwise.scores(problem._replace(rows=rows), params))),
        problem,
        table,
        f"has probability 0 {where}. Either the model cannot produce such a value (a negative or "
        "fractional count, say), or these parameters rule it out.",
    )


def require_valid_codes(problem: Problem, table: Table, params: Params) -> None:
    """JAX reads an array's last entry for an index past its end, without a word."""
    if transformed() or is_tuned(problem.model):
        return
    heads = [column[:64].astype(float) for column in table.columns().values()]
    if any((np.floor(head) == head).all(0).any() for head in heads):  # some column could be codes
        _require(
            lambda rows: ~np.asarray(rowwise.overruns(problem._replace(rows=rows), params)),
            problem,
            table,
            "makes log_joint index past the end of an array. "
            "Codes count from 0; clip one that is masked.",
        )


def _require(passes: Callable[[Any], Any], problem: Problem, table: Table, complaint: str) -> None:
    good = passes(problem.rows)[: len(table)] | (table.weights == 0)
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
