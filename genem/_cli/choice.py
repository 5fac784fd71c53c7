"""Which columns a model gets. The user is told which those are, and why not the others."""

import csv
import re
from argparse import Namespace
from typing import Any

import polars as pl

from genem._api.result import Result
from genem._cli.sheet import Sheet
from genem._core.errors import InputError, listed
from genem._program.bound import BoundProgram


def data_to_fit(sheet: Sheet, options: Namespace) -> tuple[pl.DataFrame, Any]:
    family = options.model.removeprefix("hmm-")
    left_out = sheet.unsuited(text=family in ("categorical", "bernoulli"))
    weights = options.weights and sheet.find(options.weights, by_place=True)
    left_out |= {weights: "the weights"} if weights else {}
    names = [name for name in sheet.columns if name not in left_out]
    if options.columns is not None:
        wanted = next(csv.reader([" ".join(options.columns.split())], skipinitialspace=True))
        names = [sheet.find(name, by_place=True) for name in wanted]
        if weights in names:
            raise InputError(f"{weights!r} is in both --columns and --weights.")
    worded = [name for name in names if sheet.columns[name].kind == "text"]
    text = {"categorical": names, "bernoulli": worded}.get(family, [])
    frame = _frame(sheet, names, text, left_out)
    return frame, sheet.frame([weights]).to_series().to_numpy() if weights else None


def data_for(result: Result, sheet: Sheet) -> Any:
    """Columns are matched by name, or by place if the fit or the file has no names."""
    model, schema = result._fitted_model(), result._schema
    row = model.analysis.outline.row if isinstance(model, BoundProgram) else None
    wanted = list(schema.names if schema else row if isinstance(row, dict) else ())
    levels = schema.levels if schema else [None] * len(wanted)
    worded = [own is not None and isinstance(own[0], str) for own in levels]
    left_out = sheet.unsuited(text=any(worded))
    names = [name for name in sheet.columns if name not in left_out]
    if not wanted:
        sheet.note("The fit has no column names, so the columns are taken in order.")
        values = _frame(sheet, names, [], left_out).to_numpy()
        return values[:, 0] if getattr(row, "ndim", 1) == 0 and len(names) == 1 else values
    named = sheet.header and not all(re.fullmatch(r"column\d+", name) for name in wanted)
    if named or set(wanted) <= set(sheet.columns):
        names = [sheet.find(name) for name in wanted]
    elif len(names) != len(wanted):
        raise InputError(f"No names say which of its columns are {listed(wanted)}.")
    else:
        sheet.note(f"The columns are taken, in order, for {listed(wanted)}.")
    text = [name for name, words in zip(names, worded, strict=True) if words]
    return _frame(sheet, names, text, left_out).rename(dict(zip(names, wanted, strict=True)))


def _frame(sheet: Sheet, names: list[str], text: list[str], why: dict[str, str]) -> pl.DataFrame:
    if not names:
        raise InputError(f"No column suits the model. Left out: {_reasons(sheet, [], why)}.")
    if len(set(names)) < len(names):
        raise InputError(f"A column is asked for twice: {listed(names)}.")
    frame = sheet.frame(names, text)
    gaps = sum(column.null_count() for column in frame)
    used = ", ".join(map(repr, names))
    sheet.note(f"Used {len(frame)} rows of {used}." + f" Missing cells: {gaps}." * bool(gaps))
    if reasons := _reasons(sheet, names, why):
        sheet.note(f"Left out: {reasons}.")
    return frame


def _reasons(sheet: Sheet, used: list[str], why: dict[str, str]) -> str:
    others = (name for name in sheet.columns if name not in used)
    return ", ".join(f"{name!r} ({why.get(name, 'not asked for')})" for name in others)
