"""Tables for a terminal and for a notebook, and the summary of a fit."""

import html
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from genem._analysis.optima import evidence
from genem._analysis.uncertainty import Uncertainty, entry_name
from genem._core.protocols import has
from genem._data.frames import Schema


class Report(str):
    """Text that a notebook shows as a table."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def report(lines: Sequence[str], rows: Sequence[Sequence[str]]) -> Report:
    """Lines over a table, whose first row is its head. Its first and last columns are words."""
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
    return text


def summarise(
    result: Any, model: Any, found: Uncertainty | str, verdict: str, level: float, kind: str
) -> Report:
    """`found` is the errors, or why there are none."""
    prior = f"   log-prior {result.log_prior:.4f}" if result.log_prior else ""
    lines = [
        result.message,
        f"Stationarity: {verdict}",
        f"Observations {result.observations:.10g}   free parameters {result.free_parameters}",
        f"Log-likelihood {result.log_likelihood:.4f}{prior}   "
        f"AIC {result.aic:.2f}   BIC {result.bic:.2f}",
        *([evidence(result.optima, result.starts)] if result.starts > 1 and result.optima else []),
        f"No standard errors. {found}" if isinstance(found, str) else f"Standard errors: {kind}",
    ]
    entries = [(n, i) for n in sorted(result.params) for i in np.ndindex(result.params[n].shape)]
    label = partial(_label, model, result._schema)
    if isinstance(found, str):
        rows = [[label(n, i), f"{result.params[n][i]:.6g}", ""] for n, i in entries]
        return report(lines, [["", "estimate", ""], *rows])
    ends, reasons, tail = found.intervals(level), found.reasons, 50 * (1 - level)
    rows = [["", "estimate", "std. error", f"{tail:.4g}%", f"{100 - tail:.4g}%", ""]]
    for name, index in entries:
        value, error = result.params[name][index], found.standard_errors[name][index]
        note = reasons.get(entry_name(name, index), "fixed" * bool(error == 0))
        if note:
            rows.append([label(name, index), f"{value:.6g}", "", "", "", note])
        else:
            numbers = value, error, *(end[index] for end in ends[name])
            cells = (_to_the_error(number, value, error) for number in numbers)
            rows.append([label(name, index), *cells, ""])
    return report(lines, rows)


def _label(model: Any, schema: Schema | None, name: str, index: tuple[int, ...]) -> str:
    """With a column or a level by name, on the axes where the model says that they are."""
    if schema is None or not has(model, "axes") or not index:
        return entry_name(name, index)
    words, column = list(map(str, index)), name.rpartition(".")[0] or schema.names[0]
    for axis, meaning in enumerate(model.axes(name, len(index))):
        levels = dict(zip(schema.names, schema.levels, strict=True)).get(column) or ()
        if meaning == "column" and schema.numbered:
            words[axis] = column = schema.names[index[axis]]
        elif meaning == "level" and index[axis] < len(levels):
            words[axis] = str(levels[index[axis]])
    return f"{name}[{', '.join(words)}]"


def _to_the_error(number: float, value: float, error: float) -> str:
    """With as many places as give the error three digits."""
    places = 2 - int(np.floor(np.log10(error)))
    if -4 < places < 9:
        return f"{number:.{max(places, 0)}f}"
    return f"{number:.{max(int(np.log10(max(abs(number), error) / error)), 0) + 2}e}"
