"""How a fit ended."""

from enum import IntEnum

RUNNING = -1


class Status(IntEnum):
    """How a fit ended. Under `jit` and `vmap` it is an array of these integers.

    Example:
        >>> import genem
        >>> print(genem.Status(0))
        converged
    """

    CONVERGED = 0
    """The gradient of the objective vanishes."""
    MAX_ITER = 1
    """The updates ran out first."""
    NOT_STATIONARY = 2
    """The stopping rule was met, but the gradient does not vanish."""
    SADDLE = 3
    """The gradient vanishes by symmetry, and the objective is higher nearby."""
    DEGENERATE = 4
    """A component collapsed or is empty, or a column has no variance of its own."""
    INEXACT_POSTERIOR = 5
    """`posterior` disagrees with `log_joint`, or its points miss some of its mass."""
    DECREASED = 6
    """An update lowered the objective, which a correct one cannot."""
    NON_FINITE = 7
    """The start or an update gave NaN or an infinity."""
    INVALID_INPUT = 8
    """Traced input was bad. An eager call raises `InputError` instead."""

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)
