"""EM at work along one parameter."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpyro.distributions import constraints

from genem._analysis.uncertainty import entry_name
from genem._api.functions import elbo, log_likelihood, posterior, step
from genem._api.result import Result
from genem._core.bound_model import resolve
from genem._core.errors import InputError, listed
from genem._core.protocols import Params
from genem._core.runtime import precision
from genem._parameters.coordinates import constraint_of
from genem.plot._style import axes, colour, legend, objective_name
from genem.plot._view import view

_POINTS = 61


def bound(
    result: Result,
    data: Any = None,
    *,
    along: str,
    start: float,
    updates: int = 3,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The likelihood along one entry, and the lower bounds that EM climbs from `start`.

    `along` names the entry as `summary` does, such as `"means[0, 1]"`. The others stay at their
    estimates, except that probabilities keep their sum, and a covariance matrix its symmetry.

    Args:
        result: a fit.
        data: the rows to draw; by default those of the fit.
        along: the entry that varies.
        start: its value before the first update.
        updates: how many bounds to draw.
        weights: the frequency of each row; by default those of the fit, unless `data` is given.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> from matplotlib.figure import Figure
        >>> result = genem.fit(model, counts)
        >>> ax = genem.plot.bound(result, along="theta", start=0.1, ax=Figure().subplots())
    """
    fit = view(result, data, weights)
    model = fit.model
    if resolve(model).hard:
        raise InputError("Hard EM has no likelihood to bound.")
    if not isinstance(start, Real) or not isinstance(updates, Integral) or updates < 1:
        raise InputError("start must be one number, and updates an integer, 1 or more.")
    name, index = _entry(fit.params, along)
    at = partial(_moved, fit.params, name, index, constraint_of(model, name))

    def height(function: Any, *q: Any) -> Callable[[float], float]:
        def of(value: float) -> float:
            total = fit.apply(function, at(value), *q)
            with precision(None):
                return total + float(resolve(model).total_log_prior(at(value)))

        return of

    path, bounds = [float(start)], []
    for _ in range(updates):
        now = at(path[-1])
        bounds.append(height(elbo, fit.apply(posterior, now)))
        path.append(float(fit.apply(step, now, fixed=at(np.nan))[name][index]))
    ends = [*path, float(fit.params[name][index])]
    margin = 0.4 * (np.ptp(ends) if np.ptp(ends) > 1e-6 * abs(ends[0]) else abs(ends[0]) or 1)
    grid = np.union1d(np.linspace(min(ends) - margin, max(ends) + margin, _POINTS), path)

    ax, objective = axes(ax), height(log_likelihood)
    curve, touches = _inside(objective, grid), [objective(value) for value in path]
    ax.plot(grid, curve, "k", lw=3, label=objective_name(model))
    for t, lower in enumerate(bounds):
        ax.plot(grid, _inside(lower, grid), color=colour(t), lw=1.3, label=f"bound {t + 1}")
        top = lower(path[t + 1])
        ax.plot([path[t + 1]] * 2, [top, touches[t + 1]], ":", color=colour(t))
        ax.plot(path[t], touches[t], "o", color=colour(t), mec="w", ms=8, zorder=4)
        ax.plot(path[t + 1], top, "^", color=colour(t), zorder=3)
    ax.plot([], [], "o", color="0.4", label="E-step: the bound is tight")
    ax.plot([], [], "^", color="0.4", label="M-step: its maximum")
    peak = np.nanmax(curve)
    rise = max(peak - touches[0], 0.05 * (peak - np.nanmin(curve[np.isfinite(curve)])))
    if 0 < rise < np.inf:
        ax.set_ylim(peak - 1.4 * rise, peak + 0.08 * rise)
    ax.ticklabel_format(useOffset=False)
    ax.set(xlabel=entry_name(name, index), ylabel=objective_name(model))
    legend(ax)
    return ax


def _entry(params: Params, along: Any) -> tuple[str, tuple[int, ...]]:
    entries = {entry_name(n, i): (n, i) for n, v in params.items() for i in np.ndindex(v.shape)}
    for label, found in entries.items():
        if label.replace(" ", "") == str(along).replace(" ", ""):
            return found
    raise InputError(f"along={along!r} is not among the entries {listed(map(repr, entries))}.")


def _moved(params: Params, name: str, index: Any, constraint: Any, value: float) -> Params:
    """With one entry at `value`. A NaN spreads to all that moves with it."""
    moved = np.array(params[name], float)
    if constraint is constraints.simplex:
        rest = np.delete(moved[index[:-1]], index[-1]).sum()
        moved[index[:-1]] = (1 - value) * (
            moved[index[:-1]] / rest if rest else 1 / max(moved.shape[-1] - 1, 1)
        )
    if constraint is constraints.positive_definite:
        moved[*index[:-2], index[-1], index[-2]] = value
    moved[index] = value
    return params | {name: moved}


def _inside(function: Callable[[float], float], grid: np.ndarray) -> np.ndarray:
    """NaN where the grid passes the parameter's constraint."""
    found = np.full(len(grid), np.nan)
    for i, value in enumerate(grid):
        with suppress(InputError):
            found[i] = function(value)
    return found
