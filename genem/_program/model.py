"""`program`, and its base class for models with options."""

import inspect
import numbers
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, overload

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from genem._core.errors import InputError
from genem._core.protocols import Params
from genem._core.runtime import entry
from genem._program.bound import BoundProgram
from genem._program.discovery import calls_markov, names_read
from genem._program.specification import specify

Function = Callable[[Any], Any]
_MOST_NODES = 150  # NumPy's Gauss-Hermite weights underflow soon after


class ProgramModel(ABC):
    """A base class for a model that is a program with options, as `Mixture` is.

    A subclass defines `describe`. It may also define `validate`, `structure`, `axes`, `columns` and
    `accepts_text`, which `Model` describes.

    Example:
        >>> @dataclass(frozen=True)
        ... class Counts(ProgramModel):
        ...     k: int
        ...     def describe(self, y):
        ...         z = latent("z", dist.Categorical(param("p", self.k, dist.constraints.simplex)))
        ...         rates = param("rates", self.k, dist.constraints.positive)
        ...         observe("y", dist.Poisson(rates[z]), y)
        >>> Counts(2).bind(np.array([3, 0])).shapes
        {'p': (2,), 'rates': (2,)}
    """

    steps_are_derived = True

    @abstractmethod
    def describe(self, row: Any) -> Any:
        """Calls `param`, `latent` and `observe` for one row."""

    def bind(self, data: Any) -> BoundProgram:
        """The model for rows like these."""
        return BoundProgram(*specify(self, data))

    def columns(self, row: dict[str, Any]) -> list[Any]:
        """The names that `describe` reads from a row of a data frame."""
        return names_read(self.describe, row)

    def reads_sequences(self, steps: Any) -> bool:
        """Whether a list is several sequences, which it is if `describe` calls `markov`."""
        return steps is not None and calls_markov(self.describe, entry(steps, 0))

    def accepts_text(self, column: str) -> bool:
        """Whether that column may hold text, which the program gets as codes."""
        return True

    def axes(self, name: str, count: int) -> list[str | None]:
        """For each of a parameter's `count` axes, `"column"`, `"level"` or None."""
        return []

    def structure(self, given: Params) -> Params:
        """Values that the model holds fixed, NaN where free, for the starting values `given`."""
        return {}

    def validate(self, data: Any) -> None:  # noqa: B027
        """Raise `InputError`, or warn, about NumPy data that cannot be fitted."""

    def log_joint(self, params: Params, x: Any, z: Any) -> Array:
        """log p(x, z) of one row."""
        return self._for_row(x).log_joint(params, x, z)

    def posterior(self, params: Params, x: Any) -> Distribution:
        """p(z | x) of one row."""
        return self._for_row(x).posterior(params, x)

    def _for_row(self, x: Any) -> BoundProgram:
        return self.bind(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], x))


@dataclass(frozen=True)
class Program(ProgramModel):
    """A function of one row, as a model."""

    function: Function
    nodes: int | None = None
    points: int | None = None

    def describe(self, row: Any) -> Any:
        try:
            with suppress(ValueError):  # it may have no signature to read
                inspect.signature(self.function, follow_wrapped=False).bind(row)
        except TypeError as error:
            raise InputError(
                f"A program takes one argument, a row of the data, but this one does not: {error}. "
                "Give several columns as a dict or a frame, and read each as row['name']."
            ) from None
        return self.function(row)

    def __getstate__(self) -> dict[str, Any]:
        """pickle finds a function by its name, which the decorator has given to the program."""
        function = self.function
        with suppress(AttributeError, KeyError):
            named = attrgetter(function.__qualname__)(sys.modules[function.__module__])
            if isinstance(named, Program) and named.function is function:
                function.__qualname__ += ".function"
        return vars(self)

    def takes_any_width(self, data: Any) -> bool:
        return self.bind(data).takes_any_width(data)


@overload
def program(
    function: Function | Program, *, nodes: int | None = None, points: int | None = None
) -> Program: ...
@overload
def program(
    *, nodes: int | None = None, points: int | None = None
) -> Callable[[Function], Program]: ...
def program(function: Any = None, *, nodes: int | None = None, points: int | None = None) -> Any:
    """Make a model of a function that describes one row with `param`, `latent` and `observe`.

    Use it as a decorator, with or without arguments.

    Args:
        function: of one row of the data: an array, or a dict with an entry for each column.
        nodes: the number of Gauss-Hermite nodes on each axis, if the latents need quadrature.
        points: the number of quasi-random points, a power of 2, if they have more than three
            dimensions and need importance sampling. By default 512.

    Returns:
        A model, for `genem.fit` and every other function that takes one.

    Raises:
        InputError: `nodes` or `points` is out of range. Mistakes in the function itself are found
            when it first meets data.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> @genem.program
        ... def counts(y):
        ...     rate = genem.param("rate", (), dist.constraints.positive)
        ...     genem.observe("y", dist.Poisson(rate), y)
        >>> print(genem.step(counts, {"rate": 1.0}, [2, 4])["rate"])
        3.0
    """
    if points is not None and points not in [2**power for power in range(4, 18)]:
        raise InputError(f"points must be a power of 2 from 16 to 131072, not {points!r}.")
    if nodes is not None and not (
        isinstance(nodes, numbers.Integral) and 2 <= nodes <= _MOST_NODES
    ):
        raise InputError(f"nodes must be an integer from 2 to {_MOST_NODES}, not {nodes!r}.")
    if function is None:
        return partial(program, nodes=nodes, points=points)
    function = function.function if isinstance(function, Program) else function
    if not callable(function):
        raise InputError(f"program needs a function of one row, not {function!r}.")
    return Program(function, nodes and int(nodes), points and int(points))
