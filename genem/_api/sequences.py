"""Filtered states and forecasts, for the models whose rows are steps."""

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from genem._analysis.uncertainty import upper_tail
from genem._api.functions import as_distributions, impute, of_possible_rows
from genem._calls.call import Call, prepare_call_at
from genem._core.errors import InputError
from genem._core.protocols import Model, Params
from genem._core.runtime import entry, namespace, to_host, traced
from genem._data.numbers import as_numbers
from genem._engine import continuous_states, rowwise


class Forecast(NamedTuple):
    """The forecast of a hidden Markov model, for each future step."""

    states: Any
    """The state probabilities, (horizon, K)."""
    values: Any
    """The expected row, or for a categorical column the most probable level."""


class StateSpaceForecast(NamedTuple):
    """The forecast of a state-space model, by step. The parameters are taken as known."""

    states: Any
    """A NumPyro normal distribution, with `.mean` and `.variance`."""
    values: Any
    """The expected row."""
    lower: Any
    """The lower end of the prediction interval for each cell."""
    upper: Any


def filtered(model: Model, params: Params, data: Any, **options: Any) -> Any:
    with prepare_call_at(model, params, data, **options) as (call, at):
        _require_steps(call)
        if call.problem.model.dynamics:
            return as_distributions(of_possible_rows(continuous_states.filtered, call, at))
        return of_possible_rows(rowwise.filtered, call, at)


def forecast(
    model: Model,
    params: Params,
    data: Any,
    *,
    horizon: int,
    level: float,
    inputs: Any = None,
    **options: Any,
) -> Any:
    """The steps to come are added to each sequence, with all cells missing but for the `inputs`."""
    if not isinstance(horizon, numbers.Integral) or horizon < 1:
        raise InputError(f"horizon must be a Python integer, 1 or more, not {horizon!r}.")
    upper = upper_tail(level)
    with prepare_call_at(model, params, data, spread=False, **options) as (call, _):
        _require_steps(call)
        table, continuous = call.whole, call.problem.model.dynamics

    def extended(rows: Any, coming: Any) -> list[Any]:
        def joined(a: Any, b: Any) -> Any:
            return namespace(a, b).concatenate([a, b])

        return [
            jax.tree.map(joined, one, coming) for one in replace(table, listed=True).as_given(rows)
        ]

    def to_come(sequences: list[Any]) -> list[Any]:
        return [entry(steps, slice(-horizon, None)) for steps in sequences]

    coming = _steps_to_come(table.data, horizon, inputs)
    data = extended(table.data, coming)
    options["labels"] = (
        None if table.labels is None else extended(table.labels, np.full(horizon, -1))
    )
    values = to_come(impute(model, params, data, **options))
    found: list[Any]
    if not continuous:
        found = list(map(Forecast, to_come(filtered(model, params, data, **options)), values))
        return found if table.listed else found[0]
    if not traced(values) and _gaps(values[0]) == _gaps(coming):
        raise InputError("The model reads covariates. Give those of the steps to come as inputs=.")
    with prepare_call_at(model, params, data, spread=False, **options) as (call, at):
        states = as_distributions(to_come(of_possible_rows(continuous_states.smoothed, call, at)))
        places = np.cumsum(call.whole.lengths)[:, None] + np.arange(-horizon, 0)
        ends = to_host(continuous_states.intervals(call.problem, at, places.ravel(), upper))
    found = [
        StateSpaceForecast(*pair, *entry(ends, slice(index * horizon, (index + 1) * horizon)))
        for index, pair in enumerate(zip(states, values, strict=True))
    ]
    return found if table.listed else found[0]


def _steps_to_come(rows: Any, horizon: int, inputs: Any) -> Any:
    def column(like: Any, given: Any) -> Any:
        shape = horizon, *like.shape[1:]
        if given is None:
            return np.full(shape, np.nan)
        if (given := as_numbers(given, "inputs")).shape != shape:
            raise InputError(f"inputs has shape {given.shape}, and the steps to come have {shape}.")
        return given

    if not isinstance(rows, dict):
        return column(rows, inputs)
    given = {} if inputs is None else {name: inputs[name] for name in rows if name in inputs}
    return {name: column(like, given.get(name)) for name, like in rows.items()}


def _gaps(rows: Any) -> int:
    return sum(np.isnan(column).sum() for column in jax.tree.leaves(rows))


def _require_steps(call: Call) -> None:
    if call.table.lengths is None:
        raise InputError("The rows of this model are independent, not the steps of a sequence.")
