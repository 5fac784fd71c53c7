"""Output files: CSV that is safe to open in a spreadsheet, and never in place of an input."""

import os
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import polars as pl

from genem._cli.spelling import number_pattern
from genem._core.errors import InputError

_FORMULA = r"^\s*[=+\-@＝＋－＠]"


def as_csv(columns: Sequence[pl.Series]) -> str:
    """Commas and decimal points. An earlier column gives up its name to a later one."""
    named: dict[str, pl.Series] = {}
    for column in reversed(columns):
        name = _inert(pl.Series([column.name]))[0]
        while name in named:
            name += "_input"
        named[name] = _inert(column) if column.dtype == pl.String else column
    return pl.DataFrame(dict(reversed(named.items()))).write_csv()


def for_spreadsheets(text: str) -> bytes:
    """Without a byte-order mark, Excel takes UTF-8 for the local code page."""
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def require_free(outputs: dict[str, Path | None], inputs: Sequence[Path]) -> None:
    """Refuse, before any work, a path that cannot or must not be written. By option."""
    wanted = {option: path for option, path in outputs.items() if path is not None}
    for option, path in wanted.items():
        folder = Path(os.path.realpath(path)).parent
        if any(_same(path, other) for other in inputs):
            raise InputError(f"{option} {path} would overwrite an input. Choose another path.")
        if path.exists() and not path.is_file():
            raise InputError(f"{option} {path} is a folder or a device, not a file.")
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"{option} {path}: its folder does not exist, or is read-only.")
    for first, second in combinations(wanted, 2):
        if _same(wanted[first], wanted[second]):
            raise InputError(f"{first} and {second} name the same file.")


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def _inert(cells: pl.Series) -> pl.Series:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    runs = cells.str.contains(_FORMULA) & ~cells.str.contains(number_pattern("."))
    return ("'" + cells).zip_with(runs.fill_null(False), cells).replace("", None)
