"""The search for a fit: over updates and starts, and over models."""

import re
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from genem._api.result import Result
from genem._api.selection import Selection, _name
from genem._core.errors import InputError
from genem.plot._style import GREY, axes, colour, legend, look, objective_name
from genem.plot._view import single

_MOST_LINEAR_UPDATES = 200
_SIZES = "components", "states", "factors"


def trace(result: Result, *, ax: Axes | None = None) -> Axes:
    """The objective after each update, from the winning start and from each of the others.

    Args:
        result: a fit.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import genem
        >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
        >>> from matplotlib.figure import Figure
        >>> ax = genem.plot.trace(result, ax=Figure().subplots())
    """
    best = np.asarray(single(result).history)[: int(result.iterations) + 1]
    others = list(result.histories)
    for index, history in enumerate(others):
        if np.array_equal(history, best, equal_nan=True):
            del others[index]
            break
    ax = axes(ax)
    ax.plot(best, color=colour(0), lw=2, marker="o", markevery=[-1], zorder=3)
    ax.lines[-1].set_label(f"best start: {best[-1]:.2f}, {result.status}")
    # Only an unsound run can end above the winner, beyond what the search takes for a tie.
    tie = best[-1] + np.finfo(best.dtype).eps ** 0.5 * (abs(best[-1]) + result.observations)
    sound = [history for history in others if history[-1] <= tie]
    failed = [history for history in others if not history[-1] <= tie]
    style: Any
    for group, name, style in (
        (sound, "other starts", {"color": GREY, "marker": "."}),
        (failed, "degenerate or rejected", {"color": colour(5), "marker": "x", "ls": ":"}),
    ):
        for index, history in enumerate(group):
            label = None if index else f"{name} ({len(group)})"
            ax.plot(history, lw=1, markevery=[-1], label=label, **style)

    # A poor start or a collapse would flatten the rest, and so may leave the frame.
    low = min([best[0], *(history[-1] for history in sound), *(h[:2][-1] for h in sound)])
    if 0 < (rise := best[-1] - low) < np.inf:
        ax.set_ylim(low - 0.05 * rise, best[-1] + (0.3 if failed else 0.05) * rise)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if max(map(len, [best, *others])) > _MOST_LINEAR_UPDATES:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter(ScalarFormatter())
        ax.set_xlim(left=0)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="update", ylabel=objective_name(result._fitted_model()))
    legend(ax, loc="lower right")
    return ax


def criterion(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """The scores of `genem.select` against K, with a line for each kind of model.

    Models that have no `components`, `states` or `factors` are listed by name.

    Args:
        selection: what `genem.select` returned.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import genem
        >>> models = [genem.models.GaussianMixture(k) for k in (1, 2)]
        >>> selection = genem.select(models, genem.datasets.faithful())
        >>> from matplotlib.figure import Figure
        >>> ax = genem.plot.criterion(selection, ax=Figure().subplots())
    """
    if not isinstance(selection, Selection):
        raise InputError(f"selection must come from genem.select, not be {type(selection)}.")
    ax, models = axes(ax), selection.models
    scores = np.where(np.isfinite(selection.scores), selection.scores, np.nan)
    size = next(
        (n for n in _SIZES if all(isinstance(getattr(m, n, ""), Integral) for m in models)), ""
    )
    x = np.array([getattr(model, size, 0) for model in models])
    kinds = _differences([re.sub(rf"\b{size}=\d+", "", _name(model)) for model in models])
    if size and len({*zip(x, kinds, strict=True)}) == len(models):
        for index, kind in enumerate(dict.fromkeys(kinds)):
            own = [i for i in np.argsort(x) if kinds[i] == kind]
            ax.plot(x[own], scores[own], ms=5, label=kind, **look(index))
        ax.set_xlabel(size)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        x = np.arange(len(models))
        ax.plot(x, scores, ls="", **look(0))
        ax.set_xticks(x, [_name(model) for model in models], rotation=20, ha="right")
    if not (unsound := np.isnan(scores)).all():
        best = np.nanargmin(scores)
        ax.plot(x[best], scores[best], "ko", ms=13, mfc="none", label="best")
    if unsound.any():  # they have no score, so they stand on the frame
        edge: Any = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(x[unsound], np.ones(unsound.sum()), "kx", label="no score", **edge)
    name = selection.criterion
    ax.set_ylabel(
        f"{'held-out deviance' if name == 'held-out' else name.upper()} (lower is better)"
    )
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    return ax


def _differences(names: list[str]) -> list[str]:
    """Each name without the words that all have."""
    words = [re.findall(r"[\w.]+", name) for name in names]
    shared = set.intersection(*map(set, words))
    return [" ".join(word for word in own if word not in shared) for own in words]
