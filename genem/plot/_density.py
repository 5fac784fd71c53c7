"""The fitted distribution of one column, over its histogram."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from genem._api.functions import posterior
from genem._api.result import Result
from genem._api.sampling import sample
from genem._calls.call import prepare_call_at
from genem._core.bound_model import resolve
from genem._core.compiled import compiled
from genem._core.errors import InputError
from genem._core.protocols import Params, has
from genem._core.runtime import entry
from genem._engine import rowwise
from genem._engine.problem import Problem
from genem.plot._style import axes, colour, legend_on_top, look
from genem.plot._view import Column, View, view

_POINTS = 500
_MOST_BINS = 150
_MOST_DOTS = 50  # more counts than these are drawn as a curve
_MOST_PARTS = 12


def density(
    result: Result,
    data: Any = None,
    *,
    column: int | str = 0,
    bins: Any = None,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The histogram of a column, the fitted density or probabilities, and each component's part.

    Other columns are integrated out as missing cells. The states of a Markov model are mixed in
    the shares that they have in the data.

    Args:
        result: a fit.
        data: the rows to draw; by default those of the fit.
        column: its name or position.
        bins: their number, or their edges.
        weights: the frequency of each row; by default those of the fit, unless `data` is given.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import genem
        >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
        >>> from matplotlib.figure import Figure
        >>> ax = genem.plot.density(result, column=1, ax=Figure().subplots())
    """
    fit = view(result, data, weights)
    if resolve(fit.model).hard:
        raise InputError("Hard EM fits no density. Use clusters, or fit a mixture.")
    chosen = fit.column(column)
    seen = ~np.isnan(chosen.values)
    if not seen.any():
        raise InputError(f"In data, {chosen.name} is missing in every row.")
    values, counts = chosen.values[seen], fit.table.weights[seen]
    edges = _edges(values, counts, chosen.whole, bins)
    discrete = chosen.whole and _draws_whole_numbers(fit, chosen)

    # Past the data, the model may have no support. Quantiles put points into narrow peaks.
    levels = np.linspace(0, 1, _POINTS // 2)
    grid = np.union1d(values.min() + np.ptp(values) * levels, np.quantile(values, levels))
    if discrete:
        few = np.ptp(values) < _POINTS
        grid = np.arange(values.min(), values.max() + 1) if few else np.unique(grid.round())
        grid = grid.astype(int)
    parts = _parts(fit, chosen, grid)

    ax, dots = axes(ax), discrete and len(grid) <= _MOST_DOTS
    missing = 1 - counts.sum() / fit.table.weights.sum()
    label = "data" if seen.all() else f"data, without the {100 * missing:.2g}% missing"
    # Of all the seen values, so that edges which leave some out do not inflate the rest.
    heights = np.histogram(values, edges, weights=counts)[0] / counts.sum() / np.diff(edges)
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", fc="0.83", ec="w", lw=0.5)
    ax.containers[-1].set_label(label)
    joined = "" if chosen.levels else ":"  # categories have no order
    total: Any = {"marker": "o", "ls": joined, "lw": 1} if dots else {"lw": 1.6}
    ax.plot(grid, parts.sum(1), color="k", label="fit", zorder=3, **total)
    for k, part in enumerate(parts.T if 1 < parts.shape[1] <= _MOST_PARTS else ()):
        style = look(k) | {"ms": 5, "ls": joined} if dots else {"color": colour(k)}
        ax.plot(grid, part, lw=1.2, label=fit.state_name(k), **style)
        if not dots:
            ax.fill_between(grid, part, color=colour(k), alpha=0.22, lw=0)
    ax.set_ylabel("probability" if discrete else "density")
    # A spike may leave the frame.
    top = max(heights.max(), min(parts.sum(1).max(), 2 * heights.max() or np.inf))
    ax.set_ylim(0, 1.03 * top / (1 - legend_on_top(ax)))
    if discrete:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    chosen.label(ax.xaxis)
    return ax


def _edges(values: np.ndarray, counts: np.ndarray, whole: bool, bins: Any) -> np.ndarray:
    if bins is not None:
        try:
            return np.histogram_bin_edges(values, bins, weights=counts)
        except (TypeError, ValueError):
            raise InputError(f"bins must be a number or rising edges, not {bins!r}.") from None
    n, span = max(counts.sum(), len(values)), np.ptp(values) or 1.0
    low, high = np.quantile(values, [0.25, 0.75], weights=counts, method="inverted_cdf")
    # The finer of the square-root rule and that of Freedman and Diaconis.
    width = min(span / min(n**0.5, 50), 2 * (high - low) / n ** (1 / 3) or np.inf)
    width = max(width, span / _MOST_BINS)
    if whole:  # bins that hold unequal numbers of integers would make a comb
        width = 1 if span < _MOST_DOTS / 2 else np.ceil(width)
        return values.min() - 0.5 + width * np.arange(np.ptp(values) // width + 2)
    return np.histogram_bin_edges(values, int(np.ceil(span / width)))


def _draws_whole_numbers(fit: View, column: Column) -> bool:
    """Rounded measurements are whole too. If the model cannot sample, the data decide."""
    if not has(fit.model, "sample"):
        return True
    drawn = sample(fit.model, fit.params, 16, 0, fit.table.data, dtype=None)
    return column._replace(values=fit.cells(drawn)[column.position]).whole


def _parts(fit: View, column: Column, grid: np.ndarray) -> np.ndarray:
    """p(x, k), (points, K), for a latent with K states; else p(x), (points, 1)."""
    complaint = f"The model gives {column.name} no distribution of its own"
    try:
        with prepare_call_at(fit.model, fit.params, fit.only(column, grid)) as (call, params):
            if fit.table.lengths is None:
                shares, scores = rowwise.posteriors(call.problem, params)
                shares = (
                    call.table.as_given(shares) if isinstance(shares, Array | np.ndarray) else 1
                )
                parts = np.nan_to_num(shares) * np.exp(call.table.as_given(scores))[:, None]
            else:
                occupancy = np.average(fit.per_row(posterior), 0, fit.table.weights)
                parts = call.table.as_given(_mixed_emissions(call.problem, params, occupancy))
    except InputError as error:
        raise InputError(f"{complaint}: it takes no missing cells in the others.") from error
    # A column that the model never observes has the score 0, like a row with nothing in it.
    if np.isnan(parts).all() or (
        len(fit.names) > 1 and np.allclose(parts.sum(1), 1) and len(grid) > 1
    ):
        raise InputError(f"{complaint}: it is a covariate, or depends on one.")
    return parts


@compiled()
def _mixed_emissions(problem: Problem, params: Params, occupancy: Any) -> Array:
    model: Any = problem.model
    rows = problem.rows.data
    count = model.transitions(params, entry(rows, 0)).shape[1]
    terms = jax.vmap(lambda x: model.posterior(params, x).log_terms.reshape(count, -1))(rows)
    return jnp.exp(terms).sum(-1) * occupancy.reshape(count, -1).sum(1)
