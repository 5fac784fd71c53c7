"""Pictures of fits, on matplotlib. Each function draws on `ax`, or on new axes, and returns them.

`data` and `weights` default to those of the fit. A column is given by its name or its position.
"""

from genem._core.extras import extra as _extra

with _extra("plot"):
    from genem.plot._bound import bound
    from genem.plot._clusters import clusters
    from genem.plot._density import density
    from genem.plot._search import criterion, trace
    from genem.plot._smoothed import forecast, smoothed
    from genem.plot._states import states

__all__ = ["bound", "clusters", "criterion", "density", "forecast", "smoothed", "states", "trace"]
