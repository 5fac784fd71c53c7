"""What a row is: the names, or a title, units or totals. `numeric` lists the columns of numbers."""

import re
from statistics import mode

from genem._cli.records import SAMPLE, Record
from genem._cli.spelling import is_number, is_word
from genem._core.errors import InputError, listed

_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|mean|average|итого|合计|合計):?")
_VALUE = re.compile(r"(?i)^#|^[+-]?inf|(?<![\w^/-])\d")  # which a unit is not


def extent(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell.strip()), default=0)


def numeric_columns(body: list[Record]) -> list[int]:
    columns = [
        [r.cells[j] for r in body if r.cells[j:]] for j in range(mode(len(r.cells) for r in body))
    ]
    return [
        j for j, c in enumerate(columns) if sum(map(is_number, c)) >= max(sum(map(is_word, c)), 1)
    ]


def _at(record: Record, columns: list[int]) -> list[str]:
    return [record.cells[j].strip() for j in columns if j < len(record.cells)]


def header_line(sample: list[Record], numeric: list[int]) -> int:
    if not numeric:  # words below words: the first row that reaches across
        width = mode(extent(record.cells) for record in sample[::-1])
        return next(record.line for record in sample if extent(record.cells) >= width)
    top: list[Record] = []
    for record in sample:
        cells = _at(record, numeric)
        if len(cells) == len(numeric) and any(map(is_number, cells)):
            if not any(map(is_word, cells)):
                break
        elif any(map(is_word, cells)) and not is_title(record, numeric):
            top = [*top, record] if top and top[-1].last_line == record.line - 1 else [record]
    if not top:
        return _numbers_as_names([r for r in sample if not is_title(r, numeric)], numeric)

    def merit(record: Record) -> tuple[int, bool]:  # the first wins a tie, as units come after
        return len(set(record.filled)), not re.search("^#|:$", record.filled[0])

    best = max(top, key=merit)
    return 0 if is_comment(best, numeric) and len(best.cells) == 1 else best.line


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


def is_comment(record: Record, numeric: list[int]) -> bool:
    """In a column of words, "# 2" may be a label."""
    marked = record.cells[0].startswith("# ")
    return marked and (0 in numeric or not any(map(is_number, _at(record, numeric))))


def is_title(record: Record, numeric: list[int]) -> bool:
    """One phrase above several columns."""
    wide = max(numeric, default=0) > 0
    return wide and extent(record.cells) == 1 and is_word(record.cells[0])


def is_units(record: Record, numeric: list[int]) -> bool:
    cells = _at(record, numeric)
    if all(re.fullmatch(r"-+|\(.*\)|\[.*\]", cell) for cell in record.filled):
        return not any(map(_VALUE.search, cells))
    # A single word may as well be a mistyped value.
    return sum(map(is_word, cells)) > 1 and not any(map(_VALUE.search, cells))


def is_footer(rows: list[Record], numeric: list[int]) -> bool:
    last = rows[-1]
    if _TOTAL.fullmatch(label := last.filled[0]) and last.filled[1:]:
        return not any(label in row.cells for row in rows[:-1])
    if not is_title(last, numeric):
        return False
    above = next((row for row in reversed(rows) if not is_title(row, numeric)), last)
    notes = sum(row.line > above.line for row in rows[-SAMPLE:])
    return last.line - above.line > notes or (len(last.cells) == 1 and " " in label)
