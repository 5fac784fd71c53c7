"""Colours, markers and axes."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.legend import Legend

from genem._core.bound_model import resolve
from genem._core.errors import InputError
from genem._core.protocols import has

# Those of Okabe and Ito (2008), which differ under each kind of colour blindness.
_COLOURS = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#555555"
_MARKERS = "os^Dv"  # of another length, so that 40 pairs pass before one repeats
GREY = "#999999"


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def look(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)]}


def axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # it keeps global state, which a caller's axes do not need

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def legend(ax: Axes, handles: Any = None, **options: Any) -> Legend:
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    style: Any = {"loc": "best", "ncols": 1 + len(handles) // 11, "fontsize": "small"}
    return ax.legend(handles=handles, **style | options)


def legend_on_top(ax: Axes, handles: Any = None, **options: Any) -> float:
    """In as few lines as fit. Returns the share of the height that the data must leave to it."""
    options |= {"loc": "upper center", "columnspacing": 1, "handlelength": 1.2}
    for count in range(6, 0, -1):
        box = legend(ax, handles, ncols=count, **options).get_window_extent()
        if box.width < 0.9 * ax.bbox.width:
            break
    return min((ax.bbox.y1 - box.y0) / ax.bbox.height, 0.5)


def objective_name(model: Any) -> str:
    if resolve(model).hard:
        return "objective of hard EM"
    return "log-likelihood + log-prior" if has(model, "log_prior") else "log-likelihood"
