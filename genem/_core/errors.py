"""What genem raises, and what it warns."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

_columns: ContextVar[Sequence[str]] = ContextVar("columns", default=())


class InputError(ValueError):
    """Data, parameters, options or a model that cannot be used. The message names the cause.

    Example:
        >>> import genem
        >>> try:
        ...     genem.models.GaussianMixture(0)
        ... except genem.InputError as error:
        ...     print("components" in str(error))
        True
    """


class FitWarning(UserWarning):
    """A result that should not be taken at face value. The message says why.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=genem.FitWarning):
        ...     print(genem.fit(model, counts, max_iter=1).status)
        max_iter
    """


def listed(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's own line.

    Args:
        message: the text. For a data frame, "column 2" becomes that column's name.

    Example:
        >>> warn("In data, column 2 is constant.")  # doctest: +SKIP
    """
    within = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(within):
        frame, level = frame.f_back, level + 1
    warnings.warn(with_names(message, _columns.get()), FitWarning, stacklevel=level)


def with_names(message: str, columns: Sequence[str]) -> str:
    """Models number the columns of a matrix. Those of a data frame have names."""
    names = {f"column {j}": f"column {name!r}" for j, name in enumerate(columns)}
    return re.sub(r"\bcolumn \d+\b", lambda found: names.get(found[0], found[0]), message)


@contextmanager
def naming(columns: Sequence[str]) -> Iterator[None]:
    """Within this, errors and warnings use these names."""
    token = _columns.set(columns)
    try:
        yield
    except InputError as error:
        error.args = (with_names(str(error), columns),)
        raise
    finally:
        _columns.reset(token)


@contextmanager
def renumbering(place: Callable[[int], Any]) -> Iterator[None]:
    """Within this, an error about a row of some piece gives that row's `place` in the whole."""
    try:
        yield
    except InputError as error:
        error.args = (re.sub(r"(?<=, row )\d+", lambda i: str(place(int(i[0]))), str(error)),)
        raise
