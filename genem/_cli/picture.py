"""`--plot`: the picture from `genem.plot` that suits the model."""

from pathlib import Path
from typing import Any

import genem
from genem._core.errors import InputError
from genem._core.files import replacing

_FORMATS = (".png", ".svg", ".pdf")


def require_drawable(path: Path) -> None:
    """Before the fit, which may be long."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--plot {path} must end in one of {', '.join(_FORMATS)}.")
    from genem import plot  # noqa: F401


def draw(path: Path, result: genem.Result, selection: genem.Selection | None, model: str) -> None:
    from matplotlib.figure import Figure

    from genem import plot

    columns = len(result.columns or ())
    picture: Any = plot.clusters if columns > 1 else plot.density
    if model.startswith("hmm"):
        picture = plot.states
    elif model == "state-space":
        picture = plot.smoothed
    elif model in ("factors", "ppca", "four-candidates") or (model == "kmeans" and columns == 1):
        picture = plot.trace
    width, height = (9, 9) if picture is plot.clusters and columns > 2 else (7.5, 5)
    widths = [width, *([5] if selection else [])]
    figure = Figure((sum(widths), height), dpi=150, layout="constrained")
    panels = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    picture(result, ax=panels[0])
    if selection:
        plot.criterion(selection, ax=panels[1])
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
