"""Small published tables, as NumPy arrays."""

from importlib import resources as _resources

import numpy as _np

__all__ = ["deaths", "faithful", "iris"]


def faithful() -> _np.ndarray:
    """272 eruptions of Old Faithful: the duration and the wait until the next, in minutes.

    From Härdle (1991); see also Azzalini and Bowman (1990).
    """
    return _read("faithful").astype(float)


def deaths() -> tuple[_np.ndarray, _np.ndarray]:
    """Daily numbers of death notices, 0 to 9, and on how many of 1,096 days each occurred.

    From Hasselblad (1969). The second array is the `weights` of a fit.
    """
    counts, days = _read("deaths").astype(int).T
    return counts, days


def iris() -> tuple[_np.ndarray, _np.ndarray]:
    """Sepal and petal lengths and widths of 150 irises, in cm, and their species.

    The species are 0 (setosa), 1 (versicolor) and 2 (virginica). From Anderson (1935) and Fisher
    (1936).
    """
    table = _read("iris")
    return table[:, :4].astype(float), _np.unique(table[:, 4], return_inverse=True)[1]


def _read(name: str) -> _np.ndarray:
    lines = _resources.files(__name__).joinpath(f"{name}.csv").read_text("utf-8").splitlines()
    return _np.loadtxt(lines[1:], dtype=str, delimiter=",", quotechar='"')
