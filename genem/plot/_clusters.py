"""Rows by their most probable component, in pairs of columns."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse

from genem._api.functions import posterior
from genem._api.result import Result
from genem._core.bound_model import resolve
from genem._core.errors import InputError
from genem._core.runtime import precision
from genem.models._normal_mixture import NormalMixture
from genem.plot._style import GREY, axes, colour, legend, legend_on_top, look
from genem.plot._view import Column, View, view

_MOST_COLUMNS = 5  # unless they are chosen
_MOST_JITTERED = 12  # different whole numbers
_SURE = 0.9
_MASS = 0.95


def clusters(
    result: Result,
    data: Any = None,
    *,
    columns: Sequence[int | str] | None = None,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each row in the colour of its most probable component, and a 95% ellipse for each of those.

    A row fades with its uncertainty, and has a black edge below 90%. Its area is its weight. If it
    lacks one of the two cells, it is a tick on the other's axis. With more than two `columns`, by
    default the first five, there is a panel for each pair in `ax.child_axes`.

    Args:
        result: a fit.
        data: the rows to draw; by default those of the fit.
        columns: the names or positions of two or more.
        weights: the frequency of each row; by default those of the fit, unless `data` is given.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import genem
        >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
        >>> from matplotlib.figure import Figure
        >>> ax = genem.plot.clusters(result, ax=Figure().subplots())
    """
    fit = view(result, data, weights)
    wanted = range(min(len(fit.names), _MOST_COLUMNS)) if columns is None else columns
    chosen = [fit.column(c) for c in (wanted if np.ndim(wanted) else [wanted])]
    if len({column.position for column in chosen}) < max(len(chosen), 2):
        raise InputError("clusters needs two or more different columns. For one, use density.")
    shares, side = fit.per_row(posterior), len(chosen) - 1
    ax = axes(ax, None if side == 1 else (2.5 + 1.6 * side,) * 2)
    crowded = len(shares) > 2000  # an ellipse would vanish among rows of its own colour
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, (len(chosen), len(shares)))
    places = [c.values + _is_coarse(c) * shift for c, shift in zip(chosen, jitter, strict=True)]
    panels: dict[tuple[int, int], Axes] = {}
    for i, j in combinations(range(len(chosen)), 2):
        panel = panels[i, j] = ax if side == 1 else _panel(ax, panels, i, j, side)
        _draw_rows(panel, places[i], places[j], shares, fit.table.weights, side)
        ordered = not (chosen[i].levels or chosen[j].levels)  # categories have no mean
        for k, (mean, covariance) in _normals(fit, chosen[i], chosen[j], shares) if ordered else ():
            panel.plot(*mean, "P", ms=9 / side**0.15, color="k", mec="w", mew=0.7, zorder=4)
            if not resolve(fit.model).hard:
                panel.add_patch(_ellipse(mean, covariance, "k" if crowded else colour(k)))
        panel.autoscale_view()
        for column, axis, outer in (i, panel.xaxis, j == side), (j, panel.yaxis, i == 0):
            chosen[column].label(axis)
            axis.label.set_visible(outer)

    left_out = columns is None and len(chosen) < len(fit.names)
    title = f"{len(chosen)} of {len(fit.names)} columns" if left_out else None
    key = _key(fit, chosen, shares, any(panel.patches for panel in panels.values()))
    if side > 1:
        ax.set_axis_off()
        legend(ax, key, title=title, loc="upper right")
    else:
        top = ax.dataLim.y0 + ax.dataLim.height / (1 - legend_on_top(ax, key))
        ax.update_datalim([(0, top)], updatex=False)
        ax.autoscale_view()
    return ax


def _is_coarse(column: Column) -> bool:
    """Whether rows would hide each other, unless they were moved a little."""
    few = len(np.unique(column.values)) <= min(_MOST_JITTERED, len(column.values) / 4)
    return bool(column.levels) or (column.whole and few)


def _panel(ax: Axes, panels: dict[tuple[int, int], Axes], i: int, j: int, side: int) -> Axes:
    """For column i across and column j up, in a lower triangle."""
    shared: Any = {"sharex": panels.get((i, i + 1)), "sharey": panels.get((0, j))}
    panel = ax.inset_axes((i / side, 1 - j / side, 0.95 / side, 0.95 / side), **shared)
    panel.tick_params(labelbottom=j == side, labelleft=i == 0, labelsize="small")
    return panel


def _draw_rows(ax: Axes, x: Any, y: Any, shares: Any, weights: Any, side: int) -> None:
    best, sure = shares.argmax(1), np.minimum(shares.max(1), 1)
    areas = np.clip(8000 / len(x), 1, 22) / side**0.6 * weights / weights.mean()
    areas *= min(1, 400 / side / areas.max())
    for k in range(shares.shape[1]):
        own = (best == k) & ~np.isnan(x + y)
        edges = np.where(sure[own] < _SURE, 0.15 * np.sqrt(areas[own]).clip(max=6), 0)
        dots = ax.scatter(x[own], y[own], areas[own], ec="k", lw=edges, **look(k))
        dots.set_facecolor([(colour(k), 0.85 * p**2) for p in sure[own]])
        dots.set_rasterized(len(x) > 10_000)
        ticks = {"color": colour(k), "ls": "", "ms": 8 / side**0.5}
        if (across := x[(best == k) & np.isnan(y) & ~np.isnan(x)]).size:
            ax.plot(across, 0 * across, marker=2, transform=ax.get_xaxis_transform(), **ticks)
        if (up := y[(best == k) & np.isnan(x) & ~np.isnan(y)]).size:
            ax.plot(0 * up, up, marker=1, transform=ax.get_yaxis_transform(), **ticks)


def _normals(fit: View, x: Column, y: Column, shares: np.ndarray) -> list[Any]:
    """Each component's mean and covariance: the model's own if it is normal, else of its rows."""
    if isinstance(fit.model, NormalMixture):
        with precision(None):
            now, pair = fit.model._components(fit.params), [x.position, y.position]
            means, spreads = np.asarray(now.means), np.asarray(now.covariances)
        dense = spreads if now.dense else [np.diag(variances) for variances in spreads]
        return [(k, (means[k, pair], dense[k][np.ix_(pair, pair)])) for k in range(len(means))]
    seen = ~np.isnan(x.values + y.values)
    rows, masses = np.stack([x.values, y.values])[:, seen], (shares.T * fit.table.weights)[:, seen]
    return [
        (k, (np.average(rows, 1, mass), np.cov(rows, aweights=mass, bias=True)))
        for k, mass in enumerate(masses)
        if mass.sum() > 1e-8 * masses.sum()
    ]


def _ellipse(mean: Any, covariance: np.ndarray, edge: str) -> Ellipse:
    variances, directions = np.linalg.eigh(covariance)
    # The squared Mahalanobis distance is χ² with 2 degrees of freedom: an exponential of mean 2.
    width, height = 2 * np.sqrt(-2 * np.log(1 - _MASS) * variances.clip(0))
    angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
    return Ellipse(mean, width, height, angle=angle, fill=False, ec=edge, lw=1.4, zorder=3)


def _key(fit: View, chosen: list[Column], shares: np.ndarray, ellipses: bool) -> list[Line2D]:
    marks = {fit.state_name(k): look(k) for k in range(shares.shape[1])}
    if (shares.max(1) < _SURE).any():
        marks[f"under {_SURE:.0%} sure"] = {"marker": "o", "color": "0.85", "mec": "k"}
    if np.ptp(fit.table.weights):
        marks["area: weight"] = {"marker": "o", "color": GREY, "ms": 9}
    if any(np.isnan(column.values).any() for column in chosen):
        marks["other cell missing"] = {"marker": "|", "color": GREY, "ms": 8}
    if any(map(_is_coarse, chosen)):
        marks["(rows are jittered)"] = {}
    if ellipses:
        source = "" if isinstance(fit.model, NormalMixture) else " of its rows"
        marks[f"{_MASS:.0%} ellipse{source}"] = {"color": GREY, "ls": "-"}
    styles: Any = {name: {"ls": ""} | style for name, style in marks.items()}
    return [Line2D([], [], label=name, **style) for name, style in styles.items()]
