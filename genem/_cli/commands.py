"""`genem fit` and `genem predict`: read the file, call the library, write what it found."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import genem
from genem._cli import picture
from genem._cli.catalogue import make_model
from genem._cli.choice import data_for, data_to_fit
from genem._cli.output import as_csv, for_spreadsheets, require_free
from genem._cli.results import as_json, assignments
from genem._cli.sheet import Sheet, read_sheet
from genem._cli.text import Note
from genem._core.errors import InputError
from genem._core.files import replacing


def fit(options: Namespace, note: Note) -> int:
    outputs = {f"--{name}": getattr(options, name) for name in ("save", "assignments", "plot")}
    require_free(outputs, [options.file])
    if options.plot:
        picture.require_drawable(options.plot)
    if options.weights and options.model.startswith(("hmm", "state-space")):
        raise InputError("--weights is for independent rows, and not the steps of a sequence.")
    with _reading(options, note) as sheet:
        frame, weights = data_to_fit(sheet, options)
    models = [
        make_model(options.model, k, options.covariance, options.sigma, frame.width)
        for k in options.k
    ]
    settings = {"weights": weights, "seed": options.seed, "restarts": options.restarts}
    with _by_line(sheet):
        selection = genem.select(models, frame, **settings) if len(models) > 1 else None
        result = selection.best if selection else genem.fit(models[0], frame, **settings)
    try:
        if options.save:
            genem.save(result, options.save)
        if options.assignments:
            _write_rows(sheet, result, frame, options)
        if options.plot:
            picture.draw(options.plot, result, selection, options.model)
    finally:  # a file that cannot be written must not cost the result
        if options.json:
            print(as_json(result, selection, options))
        else:
            print(*([selection, ""] if selection else []), result.summary(), sep="\n")
    return 0 if result.converged else 1


def predict(options: Namespace, note: Note) -> int:
    require_free({"--assignments": options.assignments}, [options.fit, options.file])
    result = genem.load(options.fit)
    if not result.converged:
        note(f"Warning: the saved fit did not converge. {result.message}")
    with _reading(options, note) as sheet:
        data = data_for(result, sheet)
    with _by_line(sheet):
        _write_rows(sheet, result, data, options)
    return 0


@contextmanager
def _reading(options: Namespace, note: Note) -> Iterator[Sheet]:
    given = {n: getattr(options, n) for n in ("encoding", "separator", "decimal", "header")}
    try:
        yield read_sheet(options.file, note, **given)
    except InputError as error:
        raise InputError(f"{options.file}: {error}") from None


@contextmanager
def _by_line(sheet: Sheet) -> Iterator[None]:
    """The library counts rows from 0, and the user sees the lines of the file."""
    try:
        yield
    except InputError as error:
        lines = {f"row {row}": f"line {line}" for row, line in enumerate(sheet.lines)}
        message = re.sub(r"(?i)\brow \d+", lambda m: lines.get(m[0].lower(), m[0]), str(error))
        raise InputError(message) from None


def _write_rows(sheet: Sheet, result: genem.Result, data: Any, options: Namespace) -> None:
    text = as_csv([*sheet.copy(), *assignments(result, data)])
    if options.assignments is None:
        sys.stdout.write(text)
        return
    with replacing(options.assignments) as file:
        file.write(for_spreadsheets(text))
