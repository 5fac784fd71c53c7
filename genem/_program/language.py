"""`param`, `latent` and `observe`, and the tape on which one run of a program is recorded."""

import inspect
import operator
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike
from numpyro.distributions import CategoricalProbs, Distribution, Unit, constraints

from genem._core.errors import InputError
from genem._core.protocols import Params
from genem._core.runtime import real, traced
from genem._program.sites import Site, make_site
from genem._statistics.densities import TransitionCounts

P = ParamSpec("P")


class Declaration(NamedTuple):
    shape: tuple[int, ...]
    constraint: Any
    init: Array | None


@dataclass
class Tape:
    params: Params | None  # None while they are being discovered
    choose: Callable[[str, Distribution], Array]  # the value of a latent
    missing: bool = False  # whether observed values can be
    transitions: Any = None  # the expected count of each transition into this step
    markov: str | None = None
    # Gets each statement's name, arguments and value, and gives the value. No sites are then made.
    note: Callable[[str, dict[str, Any], Array], Array] | None = None
    trace: Any = None  # JAX's state when the run began
    declared: dict[str, Declaration] = field(default_factory=dict)
    sites: dict[str, Site] = field(default_factory=dict)

    def record(self, function: Callable[[Any], Any], row: Any) -> "Tape":
        token, self.trace = _current.set(self), get_opaque_trace_state()
        try:
            function(jax.tree.map(lambda a: a if traced(a) else jax.device_put(a), row))
        finally:
            _current.reset(token)
        return self


def any_value(name: str, distribution: Distribution) -> Array:
    """For a latent, in a run that needs only its shape and type."""
    return jnp.ones(distribution.shape(), int if distribution.is_discrete else float)


_current: ContextVar[Tape] = ContextVar("tape")


def _statement(function: Callable[P, Array]) -> Callable[P, Array]:
    signature = inspect.signature(function)

    @wraps(function)
    def noted(*args: P.args, **kwargs: P.kwargs) -> Array:
        value, note = function(*args, **kwargs), _current.get().note
        if note is None:
            return value
        return note(function.__name__, signature.bind(*args, **kwargs).arguments, value)

    return noted


@_statement
def param(
    name: str,
    shape: int | Sequence[int] = (),
    constraint: Any = constraints.real,
    *,
    init: Any = None,
    prior: Distribution | None = None,
) -> Array:
    """An array to estimate, within a NumPyro `constraint`.

    `init` is its start, by default derived from the data. With a `prior`, the fit is the maximum a
    posteriori. Both are broadcast to `shape`.
    """
    tape = _claim("param", name)
    try:
        shape = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
    except TypeError:
        shape = (0,)
    if 0 in shape or not isinstance(constraint, constraints.Constraint):
        raise InputError(
            f"The parameter {name!r} needs a shape of positive integers and then a NumPyro "
            f"constraint, as in param({name!r}, (2,), dist.constraints.positive)."
        )
    if init is not None:
        init = jnp.asarray(init).astype(real())
        if not _broadcasts(init.shape, shape):
            raise InputError(
                f"The parameter {name!r} has shape {shape}, and its init {init.shape}."
            )
        init = jnp.broadcast_to(init, shape)
    tape.declared[name] = Declaration(shape, constraint, init)
    value = jnp.ones(shape) if tape.params is None else jnp.asarray(tape.params[name])
    if prior is not None:
        _add(tape, name, "prior", prior, value)
    return value


@_statement
def latent(name: str, distribution: Distribution) -> Array:
    """A value that each row has, and that nobody saw."""
    tape = _claim("latent", name)
    value = tape.choose(name, _required(name, distribution))
    _add(tape, name, "latent", distribution, value)
    return value


@_statement
def markov(name: str, initial: ArrayLike, transitions: ArrayLike) -> Array:
    """A latent state, 0 to K - 1, that makes the rows the steps of a hidden Markov chain.

    `initial` (K,) is for the first step of a sequence. `transitions[i, j]` is the probability that
    this step is in state j if the one before was in state i.
    """
    tape = _claim("markov", name)
    if tape.markov is not None:
        raise InputError(f"{tape.markov!r} and {name!r} are both Markov chains. Make them one.")
    tape.markov, initial, transitions = name, jnp.asarray(initial), jnp.asarray(transitions)
    if initial.ndim != 1 or transitions.shape != initial.shape * 2:
        raise InputError(
            f"The chain {name!r} needs initial probabilities (K,) and transitions (K, K), not "
            f"{initial.shape} and {transitions.shape}."
        )
    probs = jnp.concatenate([transitions, initial[None]])
    _add(
        tape,
        name,
        "latent",
        TransitionCounts(probs),
        jnp.zeros(probs.shape) if tape.transitions is None else tape.transitions,
    )
    return tape.choose(name, CategoricalProbs(initial, validate_args=False))


@_statement
def observe(name: str, distribution: Distribution, value: ArrayLike) -> Array:
    """State that `value` came from `distribution`, and return it. A NaN in the data is missing.

    A distribution with fewer entries than the value applies to each independently.
    """
    if isinstance(value, dict):
        raise InputError(f"The value of {name!r} is the whole row. Pick one of {list(value)}.")
    value = jnp.asarray(value)
    seen = jnp.zeros(distribution.shape()) if isinstance(distribution, Unit) else value
    _add(_claim("observe", name), name, "observed", distribution, seen)
    return value


def _claim(statement: str, name: str) -> Tape:
    tape = _current.get(None)
    if tape is None:
        raise InputError(
            f"genem.{statement} works only inside a function under @genem.program, which is "
            "passed to genem.fit and not called."
        )
    if statement != "param" and get_opaque_trace_state() != tape.trace:
        raise InputError(
            f"genem.{statement}({name!r}, ...) is called inside vmap, scan, cond or jit. Call it "
            "once, outside them, with arrays: a distribution applies to each entry of its value."
        )
    if not isinstance(name, str):
        raise InputError(f"The first argument of genem.{statement} must be a name, as a string.")
    if name in tape.declared or name in tape.sites:
        raise InputError(
            f"The name {name!r} is used twice in the program. Give each param, latent and observe "
            "its own, and keep a value in a variable to use it again."
        )
    return tape


def _add(tape: Tape, name: str, role: str, distribution: Distribution, value: Array) -> None:
    shape = _required(name, distribution).shape()
    if tape.note:
        return
    while len(shape) > max(value.ndim, distribution.event_dim) and shape[0] == 1:
        shape, value = shape[1:], value[None]
    if not _broadcasts(distribution.shape(), value.shape, distribution.event_dim):
        raise InputError(
            f"The shapes at {name!r} do not match: its {type(distribution).__name__} gives values "
            f"of shape {distribution.shape()}, but the value has shape {value.shape}. A program "
            "describes one row: is an index missing, as in means[z]?"
        )
    tape.sites[name] = make_site(role, distribution, value, tape.missing and role == "observed")


def _required(name: str, distribution: Any) -> Distribution:
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"{name!r} needs a NumPyro distribution with its arguments, such as "
            f"dist.Normal(0.0, 1.0), not a {type(distribution).__name__}."
        )
    return distribution


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...], exact: int = 0) -> bool:
    """Whether `shape` broadcasts to `target`, its last `exact` axes being equal."""
    pairs = enumerate(zip(shape[::-1], target[::-1], strict=False))
    return len(shape) <= len(target) and all(
        a == b or (a == 1 and i >= exact) for i, (a, b) in pairs
    )
