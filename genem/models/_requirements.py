"""What several models require of their arguments and data."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from genem.extend import InputError, traced


def require_count(value: Any, name: str) -> None:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise InputError(f"{name} must be an integer, 1 or more, not {value!r}.")


def as_matrix(model: object, data: Any) -> Any:
    if isinstance(data, dict):
        raise InputError(f"{type(model).__name__} needs an array of rows x columns, not a dict.")
    if data.ndim > 2:
        raise InputError(f"data has shape {data.shape}, but must be rows x columns.")
    data = data.reshape(len(data), -1)
    dtype = jnp.result_type(float) if traced(data) else float
    return data if data.dtype.kind == "f" else data.astype(dtype)


def require_distinct_rows(data: Any, count: int) -> None:
    require_some_values(data)
    # The first rows nearly always settle it, and spare sorting the rest.
    for end in 8 * count, None:
        rows = np.column_stack([a[:end].reshape(len(a[:end]), -1) for a in jax.tree.leaves(data)])
        if (distinct := len(np.unique(np.nan_to_num(rows, nan=np.inf), axis=0))) >= count:
            return
    raise InputError(
        f"data has {distinct} distinct rows, fewer than the {count} components. Use fewer."
    )


def require_some_values(data: Any) -> None:
    for key, column in data.items() if isinstance(data, dict) else [(None, data)]:
        cells = column[:, None] if column.ndim == 1 else column
        for index in np.argwhere(np.isnan(cells[0])):  # only these can be empty
            if np.isnan(cells[:, *index]).all():
                name = f"column {index[0]}" if key is None else f"column {key!r}"
                raise InputError(f"In data, {name} is missing in every row. Drop it.")
