"""Tables for a terminal, for a notebook and as data frames."""

import html
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw

from genem._core.errors import InputError

Columns = dict[str, list[Any]]
_BACKENDS = "pandas", "polars", "pyarrow"


def as_frame(columns: Columns, backend: Any) -> Any:
    if backend not in _BACKENDS or find_spec(backend) is None:
        raise InputError(f"backend must be one of {_BACKENDS}, and installed. {backend!r} is not.")
    return nw.from_dict(columns, backend=backend).to_native()


class Report(str):
    """Text that a notebook shows as a table."""

    _html: str
    _columns: Columns

    def to_frame(self, backend: str = "pandas") -> Any:
        """List all the table's rows as a data frame.

        Args:
            backend: the library whose frame it is to be: `"pandas"`, `"polars"` or `"pyarrow"`.

        Returns:
            A frame with a row for each entry, also those that the text leaves out.
        """
        return as_frame(self._columns, backend)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def report(lines: Sequence[str], rows: Sequence[Sequence[str]], columns: Columns) -> Report:
    """Lines over a table, whose first row is its head. Its first and last columns are words.

    `columns` holds the same as numbers.
    """
    widths, last = [max(map(len, column)) for column in zip(*rows, strict=True)], len(rows[0]) - 1

    def as_text(row: Sequence[str]) -> str:
        sides = ("<" if i in (0, last) else ">" for i in range(len(row)))
        return "  ".join(f"{c:{s}{w}}" for c, s, w in zip(row, sides, widths, strict=True)).rstrip()

    def as_html(row: Sequence[str], tag: str) -> str:
        left = ' style="text-align: left"'
        cells = (
            f"<{tag}{left * (i in (0, last))}>{html.escape(c)}</{tag}>" for i, c in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    text = Report("\n".join([*lines, "", *map(as_text, rows)]))
    table = as_html(rows[0], "th") + "".join(as_html(row, "td") for row in rows[1:])
    text._html = f"<p>{'<br>'.join(map(html.escape, lines))}</p><table>{table}</table>"
    text._columns = columns
    return text
