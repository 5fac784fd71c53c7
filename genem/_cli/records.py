"""From text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from statistics import mode
from typing import NamedTuple

from genem._cli.spelling import is_number
from genem._cli.text import MOST_BYTES
from genem._core.errors import InputError

SAMPLE = 200  # rows, from which the layout is judged


class Record(NamedTuple):
    line: int
    last_line: int  # a quoted cell may have several
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]


def read_records(text: str, separator: str | None) -> tuple[list[Record], str]:
    """Those that are not empty, and the separator."""
    csv.field_size_limit(MOST_BYTES)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    # A table copied from Markdown may still have its code fence.
    text = re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text
    separator = separator or _separator(text[: 2**20])
    if separator != " ":  # `csv` allows spaces before a quoted cell, but not after it
        text = re.sub(rf'" +(?=[{re.escape(separator)}\n])', '"', text)
    return list(_split(text, separator, strict=True)), separator


def _split(text: str, separator: str, strict: bool = False) -> Iterator[Record]:
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield Record(line, reader.line_num, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {line} opens a quotation that does not close at the end of a cell."
        ) from None


def _separator(text: str) -> str:
    """The one that splits most rows, and leaves the most of the text as numbers."""
    digits: dict[str, int] = {}
    for separator in "\t;|, ":  # the first wins a tie
        rows = [record.cells for record in islice(_split(text, separator), SAMPLE)]
        rows = [row for row in rows if not row[0].startswith("# ")]
        splits = sum(len(row) > 1 for row in rows) >= len(rows) / 2 > 0
        if splits and not (separator == " " and digits) and not _one_column(rows, separator):
            digits[separator] = sum(len(c.strip()) for row in rows for c in row if is_number(c))
    return max(digits, key=digits.__getitem__, default="\t")


def _one_column(rows: list[list[str]], separator: str) -> bool:
    """Whether it is within the cells, as in 3,6 under a single name."""
    if separator not in ", ":
        return False
    numeric = [any(map(is_number, row)) for row in rows]
    top = numeric.index(True) if any(numeric) else 1
    body = [row for row, has in zip(rows, numeric, strict=True) if has]
    if not body:
        return separator == " " and len({len(row) for row in rows}) > 1
    if sum(is_number(separator.join(row)) for row in body) < 0.9 * len(body):
        return False
    usual = mode(map(len, body))
    return len(rows[top - 1]) == 1 if top else sum(len(row) != usual for row in body) > 1
