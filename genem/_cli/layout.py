"""Which rows are the names, which the data, and which a title, units or totals."""

import re
import unicodedata
from collections import Counter
from statistics import mode
from typing import NamedTuple

from genem._cli.records import SAMPLE, Record
from genem._cli.spelling import is_number, is_word
from genem._cli.text import Note, too_large
from genem._errors import InputError, listed

MOST_COLUMNS = 2_000

_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|mean|average|итого|合计|合計):?")
_VALUE = re.compile(r"(?i)^#|^[+-]?inf|(?<![\w^/-])\d")  # which a unit is not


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
    numeric = _numeric_columns(body)
    header = _header_line(sample, numeric) if header is None else header
    names = next((record.cells for record in records if record.line == header), None)
    if header and names is None:
        raise InputError(f"Line {header} is empty, or past the end. Name another --header.")
    first = header or next((r.line for r in sample if not _is_title(r, numeric)), 0)
    rows = [r for r in records if r.line >= first and r.line != header and not _is_comment(r)]
    while names and rows and _is_units(rows[0], numeric):
        del rows[0]
    while len(rows) > 1 and _is_footer(rows, numeric):
        del rows[-1]
    if not rows:
        raise InputError("It has no rows of data.")
    used = {header, *(row.line for row in rows)}
    if skipped := [f"{r.line} ({r.filled[0][:30]!r})" for r in records if r.line not in used]:
        note(f"Lines left out as titles, units, totals or notes: {listed(skipped)}.")
    if names is None:
        note(f"No header: the data begin at line {rows[0].line}.")
    width = mode(_extent(row.cells) for row in rows[:SAMPLE])
    names = names and _names(names, width, rows)
    width = max(width, _extent(names)) if names else max(width, *(j + 1 for j in numeric or [0]))
    _require_width(rows, max(numeric, default=width - 1) + 1, width)
    return Layout(names and [*names, *[""] * width][:width], width, rows)


def _extent(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell.strip()), default=0)


def _numeric_columns(body: list[Record]) -> list[int]:
    columns = [
        [r.cells[j] for r in body if r.cells[j:]] for j in range(mode(len(r.cells) for r in body))
    ]
    return [
        j for j, c in enumerate(columns) if sum(map(is_number, c)) >= max(sum(map(is_word, c)), 1)
    ]


def _at(record: Record, columns: list[int]) -> list[str]:
    return [record.cells[j].strip() for j in columns if j < len(record.cells)]


def _header_line(sample: list[Record], numeric: list[int]) -> int:
    if not numeric:  # words below words: the first row that reaches across
        width = mode(_extent(record.cells) for record in sample[::-1])
        return next(record.line for record in sample if _extent(record.cells) >= width)
    top: list[Record] = []
    for record in sample:
        cells = _at(record, numeric)
        if len(cells) == len(numeric) and any(map(is_number, cells)):
            if not any(map(is_word, cells)):
                break
        elif any(map(is_word, cells)) and not _is_title(record, numeric):
            top = [*top, record] if top and top[-1].line == record.line - 1 else [record]
    if not top:
        return _numbers_as_names([r for r in sample if not _is_title(r, numeric)], numeric)

    def merit(record: Record) -> tuple[int, bool]:  # the first wins a tie, as units come after
        return len(set(record.filled)), not re.search("^#|:$", record.filled[0])

    best = max(top, key=merit)
    return 0 if _is_comment(best) and len(best.cells) == 1 else best.line


def _numbers_as_names(rows: list[Record], numeric: list[int]) -> int:
    """Columns may be numbered, as pandas does, or be years."""
    if len(rows) < 2:
        return 0
    first, *rest = (_at(row, numeric) for row in rows)
    below, counting = [cell for row in rest for cell in row], list(map(str, range(len(first) + 1)))
    if [cell.strip() for cell in rows[0].cells] == ["", *counting[:-2]] and rest[0][:1] == ["0"]:
        return rows[0].line
    numbered = (
        first in (counting[:-1], counting[1:]) and sum(map(str.isdigit, below)) < len(below) / 2
    )
    year = re.compile(r"(19|20)\d\d").fullmatch
    years = all(map(year, first)) and sum(map(bool, map(year, below))) < len(below) / 10
    if len(first) > 1 and (numbered or years):
        raise InputError(
            f"Line {rows[0].line} ({listed(first, 3)}) could be names or data. Say which: "
            f"--header {rows[0].line} or --header 0."
        )
    return 0


def _is_comment(record: Record) -> bool:
    return record.cells[0].startswith("# ")


def _is_title(record: Record, numeric: list[int]) -> bool:
    """One phrase above several columns."""
    wide = max(numeric, default=0) > 0
    return wide and _extent(record.cells) == 1 and is_word(record.cells[0])


def _is_units(record: Record, numeric: list[int]) -> bool:
    cells = _at(record, numeric)
    if all(re.fullmatch(r"-+|\(.*\)|\[.*\]", cell) for cell in record.filled):
        return not any(map(_VALUE.search, cells))
    # A single word may as well be a mistyped value.
    return sum(map(is_word, cells)) > 1 and not any(map(_VALUE.search, cells))


def _is_footer(rows: list[Record], numeric: list[int]) -> bool:
    last = rows[-1]
    if _TOTAL.fullmatch(label := last.filled[0]) and last.filled[1:]:
        return not any(label in row.cells for row in rows[:-1])
    if not _is_title(last, numeric):
        return False
    above = next((row for row in reversed(rows) if not _is_title(row, numeric)), last)
    notes = sum(row.line > above.line for row in rows[-SAMPLE:])
    return last.line - above.line > notes or (len(last.cells) == 1 and " " in label)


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
    for line, cells in rows:
        if len(cells) < least or (len(cells) > width and _extent(cells) > width):
            raise InputError(
                f"Line {line} has {len(cells)} cell(s), and the table {width}. Correct it, or name "
                "the --separator or the --header line."
            )
