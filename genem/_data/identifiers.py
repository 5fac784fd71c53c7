"""Columns that name or order the rows, and measure nothing."""

import re
from typing import Any

import numpy as np

from genem._core.errors import listed, warn
from genem._core.runtime import traced
from genem._data.frames import Schema

ROW_LABEL = re.compile(r"(?i)#|(.*[ _.])?id|index|row ?(names?)?|unnamed: 0")
_LEAST_ROWS = 20  # in fewer, a pattern may be chance
_EPOCH_SECONDS = 6e8, 4e9  # 1989 to 2096


def warn_of_ids(schema: Schema, rows: Any) -> None:
    """For a model that takes the whole frame as a matrix."""
    if schema.layout != "matrix" or traced(rows) or len(rows) < _LEAST_ROWS:
        return
    columns = zip(schema.names, schema.levels, rows.reshape(len(rows), -1).T, strict=False)
    if found := [repr(name) for name, levels, cells in columns if _is_id(name, levels, cells)]:
        warn(
            f"The column {listed(found)} looks like an id or a time stamp, but is fitted as a "
            "measurement. Leave it out or, if you mean it, pass the frame as an array."
        )


def _is_id(name: str, levels: Any, values: np.ndarray) -> bool:
    if levels is not None:
        return len(levels) == len(values)
    head = values[:1000] * 1.0
    steps, whole = np.diff(head), bool((head == np.round(head)).all())
    if whole and (ROW_LABEL.fullmatch(name) or name.endswith(("Id", "ID"))):
        return True
    if (steps > 0).all() and (whole or np.ptp(steps) < 1e-6 * steps[0]):
        return True  # a counter, or a clock
    seconds = np.outer(10.0 ** np.array([0, -3, -6, -9]), [head.min(), head.max()])
    dated = ((seconds > _EPOCH_SECONDS[0]) & (seconds < _EPOCH_SECONDS[1])).all(1).any()
    return bool(dated and ((steps >= 0).all() or re.search("(?i)time|date|stamp", name)))
