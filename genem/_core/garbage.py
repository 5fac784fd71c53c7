"""A pause in Python's search for garbage. It imports nothing slow, so it can serve imports too."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_MANY = 20_000  # new objects
_IMMORTAL = 1000  # Python 3.12 keeps fewer objects frozen by itself


@contextmanager
def without_collection() -> Iterator[None]:
    """For work that makes many objects and little garbage.

    They then join the oldest generation at once, unless the caller keeps some objects frozen.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            if gc.get_count()[0] > _MANY and gc.get_freeze_count() < _IMMORTAL:
                gc.freeze()
                gc.unfreeze()
            gc.enable()
