"""What slows down JAX's tracing, and NumPy, for no gain, and the way around it."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpyro.distributions import MultivariateNormal
from numpyro.distributions.distribution import COERCIONS

from genem._core.garbage import without_collection
from genem._core.runtime import traced

T = TypeVar("T")

_STACK_SLOTS = 2**16  # the frame is just over half of the block that it gets


def with_less_overhead(compute: Callable[[], T]) -> T:
    """`compute()`, which makes many objects and little garbage, in deeply nested calls.

    Python would spend seconds looking for that garbage. It also keeps frames in small blocks, and
    maps and unmaps one for every call that crosses into the next. This frame is so large that it
    gets a block with room for all that it calls. Meanwhile NumPyro does not check a covariance
    matrix whose values are not yet known.
    """
    COERCIONS.append(_unchecked_if_traced)
    try:
        with without_collection():
            return compute()
    finally:
        COERCIONS.remove(_unchecked_if_traced)


with_less_overhead.__code__ = with_less_overhead.__code__.replace(co_stacksize=_STACK_SLOTS)


@cache
def reuse_freed_memory() -> None:
    """glibc gives large blocks back at once, so each new array would have its pages mapped anew.

    It raises the limit for that to the largest block that was ever freed, up to 32 MB. This block
    is never touched, so it takes no memory.
    """
    np.empty(2**25 - 2**16, np.uint8)


def _unchecked_if_traced(family: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """NumPyro compiles some twenty operations to check a traced matrix, and ignores the outcome."""
    matrix = args[1:], [value for name, value in kwargs.items() if name != "loc"]
    if family is not MultivariateNormal or "validate_args" in kwargs or not traced(matrix):
        return None
    normal = MultivariateNormal(*args, **kwargs, validate_args=False)
    del normal._validate_args
    return normal
