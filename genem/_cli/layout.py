"""The table among the rows of a file."""

import unicodedata
from collections import Counter
from itertools import pairwise
from statistics import mode
from typing import NamedTuple

from genem._cli.records import SAMPLE, Record
from genem._cli.roles import (
    extent,
    header_line,
    is_comment,
    is_footer,
    is_title,
    is_units,
    numeric_columns,
)
from genem._cli.spelling import is_number, is_word
from genem._cli.text import Note, too_large
from genem._core.errors import InputError, listed

MOST_COLUMNS = 2_000


class Layout(NamedTuple):
    names: list[str] | None  # one for each column, though some may be blank
    width: int
    rows: list[Record]


def find_layout(records: list[Record], header: int | None, note: Note) -> Layout:
    """`header` is the line of the names, 0 if there is none, or None to find it."""
    if not records:
        raise InputError("It is empty.")
    sample = [r for r in records if r.line > (header or 0)][:SAMPLE] or records[:1]
    if max(len(record.cells) for record in sample) > MOST_COLUMNS:
        raise too_large(f"{MOST_COLUMNS:,} columns")
    with_numbers = [r for r in sample if any(map(is_number, r.cells))]
    body = (with_numbers if len(with_numbers) > len(sample) / 4 else sample)[::-1]
    numeric = numeric_columns(body)
    if header is None:
        header = header_line(sample, numeric) or _name_over_numbered_rows(sample)
    names = next((record.cells for record in records if record.line == header), None)
    if header and names is None:
        raise InputError(f"Line {header} is empty, or past the end. Name another --header.")
    first = header or next((r.line for r in sample if not is_title(r, numeric)), 0)
    rows = [
        r for r in records if r.line >= first and r.line != header and not is_comment(r, numeric)
    ]
    while names and rows and is_units(rows[0], numeric):
        del rows[0]
    while len(rows) > 1 and is_footer(rows, numeric):
        del rows[-1]
    if not rows:
        raise InputError("It has no rows of data.")
    _tell(records, rows, header, note)
    width = mode(extent(row.cells) for row in rows[:SAMPLE])
    names = names and _names(names, width, rows)
    width = max(width, extent(names)) if names else max(width, *(j + 1 for j in numeric or [0]))
    _require_width(rows, max(numeric, default=width - 1) + 1, width)
    return Layout(names and [*names, *[""] * width][:width], width, rows)


def _name_over_numbered_rows(sample: list[Record]) -> int:
    """R writes one column so, and its name looks like a title. The line of that, or 0."""
    top, *rows = sample
    numbered = all(
        len(r.cells) == 2 and r.cells[0].strip() == str(i) for i, r in enumerate(rows, 1)
    )
    return top.line if numbered and rows and len(top.cells) == 1 and is_word(top.cells[0]) else 0


def _tell(records: list[Record], rows: list[Record], header: int, note: Note) -> None:
    used = {header, *(row.line for row in rows)}
    if skipped := [f"{r.line} ({r.filled[0][:30]!r})" for r in records if r.line not in used]:
        note(f"Lines left out as titles, units, totals or notes: {listed(skipped)}.")
    if not header:
        note(f"No header: the data begin at line {rows[0].line}.")
    if long := next((row for row in rows if row.last_line > row.line), None):
        note(f"Lines {long.line} to {long.last_line} are one row, joined by quotation marks.")
    within = (r for r in records if rows[0].line <= r.line <= rows[-1].line)
    if gap := next((a.last_line + 1 for a, b in pairwise(within) if b.line > a.last_line + 1), 0):
        note(f"Empty rows are skipped, first at line {gap}. For a missing value, write NA.")


def _names(cells: list[str], width: int, rows: list[Record]) -> list[str]:
    names = [unicodedata.normalize("NFC", " ".join(cell.split())) for cell in cells]
    # NumPy writes the header as a comment, and R gives the row names no place in it.
    names = names[1:] if names[0] == "#" and len(names) > width else names
    names[0] = names[0].removeprefix("# ")
    if len(names) == width - 1:
        labels = [row.cells[0].strip() for row in rows]
        counted = labels == list(map(str, range(1, len(rows) + 1)))
        if counted or (max(Counter(labels).values()) == 1 and all(map(is_word, labels))):
            return ["", *names]
    if len(names) < width:
        _require_width(rows, 0, len(names))
    return names


def _require_width(rows: list[Record], least: int, width: int) -> None:
    """A row may stop short only of remarks. Of numbers, nothing says which one it lacks."""
    for line, _, cells in rows:
        if len(cells) < least or (len(cells) > width and extent(cells) > width):
            raise InputError(
                f"Line {line} has {len(cells)} cell(s), and the table {width}. Correct it, or name "
                "the --separator or the --header line."
            )
