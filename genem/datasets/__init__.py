"""Small data sets, as NumPy arrays. All are published but `abundance` and `pupils`."""

from importlib import resources as _resources

import numpy as _np

__all__ = [
    "abundance",
    "airquality",
    "biochemists",
    "blood_groups",
    "deaths",
    "faithful",
    "geyser",
    "holzinger",
    "iris",
    "lsat",
    "macro",
    "nile",
    "pupils",
    "sleepstudy",
    "ticks",
    "tobin",
    "tone",
    "vans",
]


def faithful() -> _np.ndarray:
    """272 eruptions of Old Faithful: the duration and the wait until the next, in minutes.

    From Härdle (1991); see also Azzalini and Bowman (1990).

    Returns:
        An array (272, 2).

    Example:
        >>> import genem
        >>> genem.datasets.faithful().shape
        (272, 2)
    """
    return _read("faithful").astype(float)


def deaths() -> tuple[_np.ndarray, _np.ndarray]:
    """Daily numbers of death notices, 0 to 9, and on how many of 1,096 days each occurred.

    From Hasselblad (1969). The second array is the `weights` of a fit.

    Returns:
        The counts (10,), and the numbers of days (10,).

    Example:
        >>> import genem
        >>> genem.datasets.deaths()[1].shape
        (10,)
    """
    counts, days = _read("deaths").astype(int).T
    return counts, days


def iris() -> tuple[_np.ndarray, _np.ndarray]:
    """Sepal and petal lengths and widths of 150 irises, in cm, and their species.

    The species are 0 (setosa), 1 (versicolor) and 2 (virginica). From Anderson (1935) and Fisher
    (1936).

    Returns:
        The measurements (150, 4), and the species (150,).

    Example:
        >>> import genem
        >>> genem.datasets.iris()[0].shape
        (150, 4)
    """
    table = _read("iris")
    return table[:, :4].astype(float), _np.unique(table[:, 4], return_inverse=True)[1]


def airquality() -> _np.ndarray:
    """153 days in New York: ozone, solar radiation, wind and temperature. NaN is missing.

    From Chambers, Cleveland, Kleiner and Tukey (1983).

    Returns:
        An array (153, 4).

    Example:
        >>> import genem
        >>> genem.datasets.airquality().shape
        (153, 4)
    """
    return _with_gaps("airquality")


def biochemists() -> dict[str, _np.ndarray]:
    """`articles` by 915 doctoral students, with `female`, `married`, `kids`, `prestige`, `mentor`.

    From Long (1990).

    Returns:
        A dict of columns, each (915,).

    Example:
        >>> import genem
        >>> genem.datasets.biochemists()["articles"].shape
        (915,)
    """
    return _columns("biochemists")


def blood_groups() -> tuple[_np.ndarray, _np.ndarray]:
    """The groups 0 (A), 1 (B), 2 (AB) and 3 (O), and how many of 521 people have each.

    A textbook table. The second array is the `weights` of a fit.

    Returns:
        The groups (4,), and the numbers of people (4,).

    Example:
        >>> import genem
        >>> genem.datasets.blood_groups()[1].tolist()
        [186, 38, 13, 284]
    """
    return _np.arange(4), _read("blood_groups")[:, 1].astype(int)


def geyser() -> dict[str, _np.ndarray]:
    """299 successive eruptions of Old Faithful: `waiting` and `duration`, in minutes.

    From Azzalini and Bowman (1990).

    Returns:
        A dict of columns, each (299,).

    Example:
        >>> import genem
        >>> genem.datasets.geyser()["waiting"].shape
        (299,)
    """
    return _columns("geyser")


def holzinger() -> _np.ndarray:
    """The scores of 301 children on nine tests. From Holzinger and Swineford (1939).

    Returns:
        An array (301, 9).

    Example:
        >>> import genem
        >>> genem.datasets.holzinger().shape
        (301, 9)
    """
    return _read("holzinger").astype(float)


def lsat() -> _np.ndarray:
    """Right (1) and wrong (0) answers of 1,000 people to five items.

    From Bock and Lieberman (1970).

    Returns:
        An array (1000, 5).

    Example:
        >>> import genem
        >>> genem.datasets.lsat().shape
        (1000, 5)
    """
    return _read("lsat").astype(int)


def macro() -> _np.ndarray:
    """202 quarterly changes in US consumption, investment, income and unemployment.

    From the Federal Reserve Bank of St. Louis, through statsmodels. A tenth of the cells were
    removed at random, and are NaN.

    Returns:
        An array (202, 4).

    Example:
        >>> import genem
        >>> genem.datasets.macro().shape
        (202, 4)
    """
    return _with_gaps("macro")


def nile() -> _np.ndarray:
    """The yearly flow of the Nile at Aswan, 1871 to 1970, in 10⁸ m³. From Cobb (1978).

    Returns:
        An array (100,).

    Example:
        >>> import genem
        >>> genem.datasets.nile().shape
        (100,)
    """
    return _read("nile").astype(float)


def abundance() -> _np.ndarray:
    """Simulated counts of eight species at 500 sites, with correlated log-normal rates.

    Returns:
        An array (500, 8).

    Example:
        >>> import genem
        >>> genem.datasets.abundance().shape
        (500, 8)
    """
    return _read("abundance").astype(int)


def pupils() -> dict[str, _np.ndarray]:
    """Simulated answers of 3,343 pupils to six binary `items`, and each pupil's `school`.

    Returns:
        A dict with `items` (3343, 6) and `school` (3343,).

    Example:
        >>> import genem
        >>> genem.datasets.pupils()["items"].shape
        (3343, 6)
    """
    table = _read("pupils").astype(int)
    return {"items": table[:, :6], "school": table[:, 6]}


def ticks() -> dict[str, _np.ndarray]:
    """The ticks `y` on each of 403 grouse chicks, with a covariate `x` and its brood, `group`.

    From Elston and others (2001).

    Returns:
        A dict of columns, each (403,).

    Example:
        >>> import genem
        >>> genem.datasets.ticks()["y"].shape
        (403,)
    """
    return _columns("ticks")


def sleepstudy() -> dict[str, _np.ndarray]:
    """`Reaction` in ms, after 0 to 9 `Days` of little sleep, for each of 18 values of `Subject`.

    From Belenky and others (2003).

    Returns:
        A dict of columns, each (180,).

    Example:
        >>> import genem
        >>> genem.datasets.sleepstudy()["Days"].shape
        (180,)
    """
    return _columns("sleepstudy")


def tobin() -> dict[str, _np.ndarray]:
    """Spending of 20 households on `durable` goods, often 0, with `age` and liquidity (`quant`).

    From Tobin (1958).

    Returns:
        A dict of columns, each (20,).

    Example:
        >>> import genem
        >>> genem.datasets.tobin()["durable"].shape
        (20,)
    """
    return _columns("tobin")


def tone() -> dict[str, _np.ndarray]:
    """150 trials in which a musician `tuned` an octave, by the `stretchratio` of its overtones.

    From Cohen (1980).

    Returns:
        A dict of columns, each (150,).

    Example:
        >>> import genem
        >>> genem.datasets.tone()["tuned"].shape
        (150,)
    """
    return _columns("tone")


def vans() -> _np.ndarray:
    """Van drivers killed in Great Britain in each month, 1969 to 1984.

    From Harvey and Durbin (1986).

    Returns:
        An array (192,).

    Example:
        >>> import genem
        >>> genem.datasets.vans().shape
        (192,)
    """
    return _read("vans").astype(int)


def _with_gaps(name: str) -> _np.ndarray:
    table = _read(name)
    return _np.where(table == "", "nan", table).astype(float)


def _read(name: str, header: bool = False) -> _np.ndarray:
    lines = _resources.files(__name__).joinpath(f"{name}.csv").read_text("utf-8").splitlines()
    return _np.loadtxt(lines if header else lines[1:], dtype=str, delimiter=",", quotechar='"')


def _columns(name: str) -> dict[str, _np.ndarray]:
    return {str(column[0]): column[1:].astype(float) for column in _read(name, header=True).T}
