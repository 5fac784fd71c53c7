"""The summary of a fit."""

from collections import Counter
from typing import Any

import numpy as np

from genem._analysis.optima import evidence
from genem._analysis.tables import Columns, Report, report
from genem._analysis.uncertainty import Uncertainty, entry_name
from genem._core.protocols import Params, has
from genem._data.frames import Schema
from genem._parameters.coordinates import constraint_of

_MOST_ENTRIES, _SHOWN = 100, 8  # past the first in all, the second of each parameter

Entry = tuple[str, tuple[int, ...]]


def estimates(result: Any, model: Any) -> Columns:
    entries = _entries(result.params, model)
    return {
        "parameter": [_label(model, result._schema, *entry) for entry in entries],
        "estimate": [float(result.params[name][index]) for name, index in entries],
    }


def _entries(params: Params, model: Any) -> list[Entry]:
    """In the order of declaration, and of a symmetric matrix only the upper triangle."""
    declared = [
        *(getattr(model, "shapes", None) or getattr(model, "parameter_names", ())),
        *sorted(params),
    ]
    entries = []
    for name in sorted(params, key=declared.index):
        value = np.asarray(params[name])
        square = value.ndim > 1 and value.shape[-1] == value.shape[-2]
        symmetric = (
            square
            and constraint_of(model, name).event_dim > 1
            and np.allclose(value, value.mT, 1e-5, 0)
        )
        entries += [(name, i) for i in np.ndindex(value.shape) if not symmetric or i[-2] <= i[-1]]
    return entries


def summarise(
    result: Any, model: Any, found: Uncertainty | str, verdict: str, level: float, kind: str
) -> Report:
    """`found` is the errors, or why there are none."""
    prior = f"   log-prior {result.log_prior:.4f}" if result.log_prior else ""
    has_evidence = result.converged and result.starts > 1 and result.optima
    lines = [
        result.message,
        f"Stationarity: {verdict}",
        f"Observations {result.observations:.10g}   free parameters {result.free_parameters}",
        f"Log-likelihood {result.log_likelihood:.4f}{prior}   "
        f"AIC {result.aic:.2f}   BIC {result.bic:.2f}",
        *([evidence(result.optima, result.starts)] if has_evidence else []),
        f"No standard errors. {found}" if isinstance(found, str) else f"Standard errors: {kind}",
    ]
    entries, columns = _entries(result.params, model), estimates(result, model)
    head = ["", "estimate", ""]
    if not isinstance(found, str):
        ends, reasons, tail = found.intervals(level), found.reasons, 50 * (1 - level)
        head[2:2] = "std. error", f"{tail:.4g}%", f"{100 - tail:.4g}%"
        errors = [float(found.standard_errors[name][index]) for name, index in entries]
        columns |= {
            "std_error": errors,
            "lower": [float(ends[name][0][index]) for name, index in entries],
            "upper": [float(ends[name][1][index]) for name, index in entries],
            "note": [
                reasons.get(entry_name(*e), "fixed" * (s == 0))
                for e, s in zip(entries, errors, strict=True)
            ],
        }
    rows, sizes, seen = [head], Counter(name for name, _ in entries), Counter[str]()
    for (name, _), (label, value, *more) in zip(
        entries, zip(*columns.values(), strict=True), strict=True
    ):
        seen[name] += 1
        if len(entries) > _MOST_ENTRIES and seen[name] > _SHOWN:
            if seen[name] == sizes[name]:
                rows.append(
                    [
                        f"and {sizes[name] - _SHOWN} more",
                        *[""] * (len(head) - 2),
                        "in summary().to_frame()",
                    ]
                )
        elif not more or more[-1]:
            rows.append([label, f"{value:.6g}", *[""] * (len(head) - 3), more[-1] if more else ""])
        else:
            rows.append(
                [label, *(_to_the_error(n, value, more[0]) for n in (value, *more[:3])), ""]
            )
    return report(lines, rows, columns)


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
