"""States along a sequence."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from genem._api.functions import posterior, predict
from genem._api.result import Result
from genem.plot._style import axes, colour, legend_on_top, look
from genem.plot._view import view

_STRIP = 0.16  # of the height
_MOST_SLICES = 2000  # of the strip. Narrower ones than a pixel would hide each other


def states(
    result: Result,
    data: Any = None,
    *,
    column: int | str = 0,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A column by step, in the colours of `predict`'s path, over a strip of `posterior`.

    Several sequences follow each other, with a line between them. The strip is `ax.child_axes[0]`.

    Args:
        result: a fit.
        data: the rows to draw; by default those of the fit.
        column: its name or position.
        weights: the frequency of each row; by default those of the fit, unless `data` is given.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> waits = genem.datasets.geyser()["waiting"]
        >>> result = genem.fit(genem.models.HiddenMarkov(2, dist.Normal), waits, restarts=2)
        >>> from matplotlib.figure import Figure
        >>> ax = genem.plot.states(result, ax=Figure().subplots())
    """
    fit = view(result, data, weights)
    chosen, shares = fit.column(column), fit.per_row(posterior)
    path, values = fit.per_row(predict), chosen.values
    breaks = np.cumsum([len(path)] if fit.table.lengths is None else fit.table.lengths)[:-1]
    steps, count = np.arange(len(path)), shares.shape[1]

    ax = axes(ax, (9, 4))
    line = (np.insert(a.astype(float), breaks, np.nan) for a in (steps, values))
    ax.plot(*line, color="0.75", lw=0.6)
    size = np.clip(80 / len(path) ** 0.5, 1.5, 4.5)
    for k in range(count):
        own = path == k
        ax.plot(steps[own], values[own], ls="", ms=size, mew=0, label=fit.state_name(k), **look(k))

    # The strip takes the foot of the axes, and the legend their head.
    (low, high), head = ax.get_ylim(), legend_on_top(ax, markerscale=6 / size)
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    chosen.label(ax.yaxis)
    room = (high - low) / (1 - head - _STRIP)
    ax.vlines(breaks - 0.5, low - _STRIP * room, high, "k", lw=0.6, zorder=6)
    ax.set(xlim=(-0.5, len(path) - 0.5), ylim=(low - _STRIP * room, high + head * room))
    strip = ax.inset_axes((0, 0, 1, _STRIP), sharex=ax)
    edges = np.append(steps[:: -(-len(steps) // _MOST_SLICES)], len(steps))
    tops = np.add.reduceat(shares, edges[:-1]).cumsum(1) / np.diff(edges)[:, None]
    for k in range(count):
        floor = tops[:, k - 1] if k else 0
        strip.stairs(tops[:, k], edges - 0.5, baseline=floor, fill=True, color=colour(k), lw=0)
    strip.tick_params(bottom=False, labelbottom=False, labelsize="small")
    strip.yaxis.tick_right()
    strip.yaxis.set_label_position("right")
    strip.set(ylim=(0, 1), yticks=[0, 1])
    strip.set_ylabel("posterior", size="small")
    ax.set_xlabel("row" if fit.table.lengths is None else "step")
    return ax
