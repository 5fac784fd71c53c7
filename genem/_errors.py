"""What genem raises, and what it warns."""

import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class InputError(ValueError):
    """Data, parameters, options or a model that cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """A result that should not be taken at face value. The message says why."""


def listed(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
