"""Two habits of CPython that slow down JAX's tracing, and the way around them."""

import gc
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_STACK_SLOTS = 2**16  # the frame is just over half of the block that it gets


def with_less_overhead(compute: Callable[[], T]) -> T:
    """`compute()`, which makes many objects and little garbage, in deeply nested calls.

    Python would spend seconds looking for that garbage. It also keeps frames in small blocks, and
    maps and unmaps one for every call that crosses into the next. This frame is so large that it
    gets a block with room for all that it calls.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        return compute()
    finally:
        if enabled:
            gc.enable()


with_less_overhead.__code__ = with_less_overhead.__code__.replace(co_stacksize=_STACK_SLOTS)
