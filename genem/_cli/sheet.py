"""A CSV or TSV file as named columns, and a choice of them as a data frame."""

import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import polars as pl

from genem._cli.column import Column
from genem._cli.layout import find_layout
from genem._cli.records import read_records
from genem._cli.text import Note, read_text
from genem._core.errors import InputError, listed
from genem._data.identifiers import ROW_LABEL


@dataclass(frozen=True)
class Sheet:
    columns: dict[str, Column]
    header: list[str] | None  # as in the file, where names may be blank or repeat
    lines: list[int]  # of the rows
    separator: str
    decimal: str | None
    note: Note

    def find(self, wanted: str, by_place: bool = False) -> str:
        """The column of that name, or else in another case, or else at that place from 1."""
        places = {str(j): name for j, name in enumerate(self.columns, 1) if by_place}
        alike = [name for name in self.columns if _loosely(name) == _loosely(wanted)]
        if wanted in self.columns:
            return wanted
        if found := alike[0] if len(alike) == 1 else places.get(wanted):
            return found
        raise InputError(f"It has no column {wanted!r}, only {listed(map(repr, self.columns))}.")

    def unsuited(self, text: bool) -> dict[str, str]:
        """The columns to leave out unless they are asked for, and why."""
        reasons = {}
        for place, (name, column) in enumerate(self.columns.items()):
            distinct = column.cells.n_unique() == len(self.lines)
            unnamed = place == 0 and self.header is not None and not self.header[0]
            if column.kind == "empty" or (column.kind == "text" and (distinct or not text)):
                reasons[name] = column.kind
            elif distinct and not column.marks and (unnamed or ROW_LABEL.fullmatch(name)):
                reasons[name] = "row labels"
        return reasons

    def frame(self, names: Sequence[str], text: Collection[str] = ()) -> pl.DataFrame:
        """The columns in `text` are read as words. Whole numbers are integers."""
        frame = pl.DataFrame([self._values(name, name in text) for name in names])
        numbers = frame.select(pl.selectors.numeric()).cast(pl.Float64)
        if numbers.width and len(frame) > 4 and _ends_in_sums(numbers):
            self.note(f"Line {self.lines[-1]} is the sum of the others. If a total, delete it.")
        return frame

    def copy(self) -> list[pl.Series]:
        return [column.copy(self.decimal or self._usual_mark) for column in self.columns.values()]

    def _values(self, name: str, text: bool) -> pl.Series:
        column = self.columns[name]
        if text:
            return column.words(self.note)
        values = column.numbers(self.decimal, self._usual_mark, self.note)
        whole = ((values == values.round()) & (values.abs() < 2**53)).all()
        return values.cast(pl.Int64) if whole else values

    @cached_property
    def _usual_mark(self) -> str | None:
        columns = self.columns.values()
        if marks := {mark for column in columns for mark in column.marks}:
            return marks.pop() if len(marks) == 1 else None
        # Semicolons come from where 1.234 is over a thousand.
        return None if self.separator == ";" or any(c.has_commas for c in columns) else "."


def read_sheet(
    path: Path,
    note: Note,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> Sheet:
    """What is not given is found from the file."""
    records, separator = read_records(read_text(path, encoding, note), separator)
    names, width, rows = find_layout(records, header, note)
    lines, columns = [row.line for row in rows], dict[str, Column]()
    for place, given in enumerate(names or [""] * width):
        name = given or f"column{place + 1}"
        while name in columns:
            name += f"_{place + 1}"
            note(f"The name {given!r} repeats, so column {place + 1} is called {name!r}.")
        cells = [row[place] if place < len(row) else "" for _, _, row in rows]
        columns[name] = Column(pl.Series(name, cells, pl.String), lines)
    return Sheet(columns, names, lines, separator, decimal, note)


def _loosely(name: str) -> str:
    return unicodedata.normalize("NFKC", " ".join(name.split())).casefold()


def _ends_in_sums(numbers: pl.DataFrame) -> bool:
    last, sums = numbers[-1].to_numpy(), numbers[:-1].sum().to_numpy()
    return bool((abs(last - sums) < 1e-6 * abs(sums)).all())
