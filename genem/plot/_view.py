"""A fit with its data, as columns that can be drawn."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axis import Axis

from genem._api.result import Result
from genem._calls.call import prepare_call_at
from genem._core.errors import InputError, listed
from genem._core.protocols import Params, has, is_state_space
from genem._data.groups import MEMBER
from genem._data.table import Table


class Column(NamedTuple):
    name: str
    position: int
    values: np.ndarray  # NaN where missing
    levels: tuple[Any, ...] | None  # what the values stand for, if they are codes

    @property
    def whole(self) -> bool:
        return bool(np.all(np.nan_to_num(self.values) % 1 == 0))

    def label(self, axis: Axis) -> None:
        axis.set_label_text(_plain(self.name))
        if self.levels:
            axis.set_ticks(range(len(self.levels)), [_plain(level) for level in self.levels])


@dataclass(frozen=True)
class View:
    model: Any
    params: Params
    table: Table  # without the rows of weight 0
    names: list[str]
    levels: dict[str, Any]

    def apply(self, function: Any, params: Params | None = None, *more: Any, **options: Any) -> Any:
        """One of `genem._api.functions`, on these rows."""
        table = self.table
        weights = table.unit_weights if table.listed or table.lengths is None else None
        options |= {"weights": weights, "labels": table.labels}
        data = table.as_given(table.data)
        return function(self.model, params or self.params, data, *more, **options)

    def per_row(self, function: Any) -> np.ndarray:
        """For the posterior of a discrete latent, or its prediction."""
        found = self.apply(function)
        if not isinstance(found, np.ndarray | list) or is_state_space(self.model):
            raise InputError("This picture needs a discrete latent, and the model has none.")
        return np.concatenate(found) if isinstance(found, list) else found

    def column(self, chosen: Any) -> Column:
        if isinstance(self.table.data, dict) and MEMBER in self.table.data:
            raise InputError("This picture needs single rows, and those of the data are groups.")
        position = self.names.index(chosen) if chosen in self.names else chosen
        if not isinstance(position, numbers.Integral) or position not in range(len(self.names)):
            raise InputError(
                f"The data have no column {chosen!r}. Give a position below {len(self.names)}, or "
                f"one of {listed(map(repr, self.names))}."
            )
        name, values = self.names[position], self.cells(self.table.data)[position]
        return Column(name, int(position), values.astype(float), self.levels.get(name))

    def cells(self, data: Any) -> list[np.ndarray]:
        """The columns of other data like the fit's."""
        arrays = [data[key] for key in self.table.data] if isinstance(data, dict) else [data]
        return [values for a in arrays for values in a.reshape(len(a), -1).T]

    def only(self, column: Column, values: np.ndarray) -> Any:
        """Data with these values in one column, and every other cell missing."""
        data = self.table.data
        cells = np.where(np.arange(len(self.names)) == column.position, values[:, None], np.nan)
        ends = np.cumsum([a[0].size for a in _arrays(data)])
        pairs = zip(np.split(cells, ends[:-1], axis=1), _arrays(data), strict=True)
        arrays = [part.reshape(-1, *like.shape[1:]) for part, like in pairs]
        if len(self.names) == 1:  # integers stay so, as the model may index with them
            arrays = [arrays[0].astype(values.dtype)]
        return dict(zip(data, arrays, strict=True)) if isinstance(data, dict) else arrays[0]

    def state_name(self, index: int) -> str:
        return f"{'state' if has(self.model, 'transitions') else 'component'} {index}"


def single(result: Any) -> Result:
    if not isinstance(result, Result):
        raise InputError(f"result must come from genem.fit, not be a {type(result).__name__}.")
    if not result._is_single:
        raise InputError("A traced or batched result cannot be drawn. Take one fit out of it.")
    return result


def view(result: Result, data: Any, weights: Any) -> View:
    data, labels, own = single(result)._inputs(data)
    options = {"weights": own if weights is None else weights, "labels": labels}
    model = result._fitted_model()
    with prepare_call_at(model, result.params, data, spread=False, **options) as (call, params):
        table, schema = _counted(call.whole), result._schema
    if isinstance(table.data, dict):
        # JAX has sorted the keys, and a position counts in the user's order.
        order = list(result.columns or (data[0] if table.listed else data))
        keys = sorted(table.data, key=lambda key: [*order, key].index(key))
        table = replace(table, data={key: table.data[key] for key in keys})
        sizes = {key: array[0].size for key, array in table.data.items()}
        names = [f"{key}" + f"[{j}]" * (n > 1) for key, n in sizes.items() for j in range(n)]
    else:
        count = table.data[0].size
        names = ["value"] if count == 1 else [f"column {j}" for j in range(count)]
        names = list(schema.names) if schema and len(schema.names) == count else names
    levels = dict(zip(schema.names, schema.levels, strict=True)) if schema else {}
    return View(call.problem.model.source, params, table, names, levels)


def _counted(table: Table) -> Table:
    rows = table.taken(np.flatnonzero(table.weights))
    lengths = None if table.lengths is None else table.lengths[table.unit_weights > 0]
    return replace(rows, lengths=lengths, listed=table.listed)


def _arrays(data: Any) -> list[np.ndarray]:
    return list(data.values()) if isinstance(data, dict) else [data]


def _plain(text: Any) -> str:
    """Between two dollar signs, matplotlib would read a formula."""
    return str(text).replace("$", r"\$")
