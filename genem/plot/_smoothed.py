"""A continuous state along a sequence, and a forecast."""

import numbers
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from genem._analysis.uncertainty import normal_quantile
from genem._api.functions import posterior
from genem._api.result import Result
from genem._api.sequences import forecast as forecast_of
from genem._core.errors import InputError
from genem._core.protocols import is_state_space
from genem.plot._style import GREY, axes, colour, legend_on_top
from genem.plot._view import View, view


def smoothed(
    result: Result,
    data: Any = None,
    *,
    entry: int = 0,
    column: int | str | None = None,
    horizon: int = 0,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the smoothed state of a state-space model with its band, and its forecast.

    Args:
        result: a fit of a state-space model.
        data: one sequence; by default that of the fit.
        entry: which entry of a vector state.
        column: a column of the data to show as points, if it is on the scale of the state.
        horizon: how many steps to forecast.
        level: the probability within the band.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import genem
        >>> from matplotlib.figure import Figure
        >>> result = genem.fit(genem.models.StateSpace(1), genem.datasets.macro()[:, :3])
        >>> ax = genem.plot.smoothed(result, horizon=8, ax=Figure().subplots())
    """
    fit, width = _one_sequence(result, data), normal_quantile(level)
    ax, steps = axes(ax, (9, 4)), len(fit.table)
    if column is not None:
        chosen = fit.column(column)
        ax.plot(chosen.values, ".", color=GREY, ms=4, label=chosen.name)
    parts = [("smoothed state", 0, _only(fit.apply(posterior)))]
    if horizon:
        parts.append(("forecast", steps, _forecast(fit, horizon, level).states))
    for index, (name, first, normal) in enumerate(parts):
        means, sds = _means_and_sds(normal)
        if not isinstance(entry, numbers.Integral) or entry not in range(means.shape[1]):
            raise InputError(f"entry must be from 0 to {means.shape[1] - 1}, not {entry!r}.")
        mean, reach = means[:, entry], width * sds[:, entry]
        _band(ax, first, mean, mean - reach, mean + reach, f"{name}, {level:.0%} band", index)
    return _finished(ax, "state" if means.shape[1] == 1 else f"state[{entry}]")


def forecast(
    result: Result,
    horizon: int,
    data: Any = None,
    *,
    column: int | str = 0,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw a column of a sequence, and a state-space model's prediction intervals for it.

    Args:
        result: a fit of a state-space model.
        horizon: how many steps to forecast.
        data: one sequence; by default that of the fit.
        column: its name or position.
        level: the probability within each interval.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import genem
        >>> from matplotlib.figure import Figure
        >>> result = genem.fit(genem.models.StateSpace(1), genem.datasets.macro()[:, :3])
        >>> ax = genem.plot.forecast(result, 8, column=2, ax=Figure().subplots())
    """
    fit = _one_sequence(result, data)
    chosen, ahead = fit.column(column), _forecast(fit, horizon, level)
    mean, lower, upper = (fit.cells(rows)[chosen.position] for rows in ahead[1:])
    ax = axes(ax, (9, 4))
    ax.plot(chosen.values, ".-", color=GREY, ms=4, lw=0.6, label="data")
    _band(ax, len(fit.table), mean, lower, upper, f"forecast, {level:.0%} interval", 1)
    return _finished(ax, chosen.name)


def _one_sequence(result: Result, data: Any) -> View:
    fit = view(result, data, None)
    if not is_state_space(fit.model):
        raise InputError("This picture needs a state-space model. For discrete states, use states.")
    if len(fit.table.lengths) > 1:
        raise InputError("This picture shows one sequence. Pass it as data.")
    return fit


def _forecast(fit: View, horizon: int, level: float) -> Any:
    return _only(fit.apply(forecast_of, horizon=horizon, level=level))


def _only(found: Any) -> Any:
    return found[0] if isinstance(found, list) else found


def _means_and_sds(normal: Any) -> tuple[np.ndarray, np.ndarray]:
    if normal.event_dim:
        return np.asarray(normal.loc), np.linalg.norm(normal.scale_tril, axis=-1)
    return np.asarray(normal.loc)[:, None], np.asarray(normal.scale)[:, None]


def _band(ax: Axes, first: int, mean: Any, lower: Any, upper: Any, label: str, index: int) -> None:
    steps = first + np.arange(len(mean))
    ax.fill_between(steps, lower, upper, color=colour(index), alpha=0.25, lw=0)
    ax.plot(steps, mean, color=colour(index), lw=1.8, label=label)


def _finished(ax: Axes, name: str) -> Axes:
    (low, high), head = ax.get_ylim(), legend_on_top(ax)
    ax.set(xlabel="step", ylabel=name, ylim=(low, low + (high - low) / (1 - head)))
    return ax
