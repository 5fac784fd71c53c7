"""`param`, `latent` and `observe`, and the tape on which one run of a program is recorded."""

import inspect
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike
from numpyro.distributions import (
    CategoricalProbs,
    Distribution,
    MultivariateNormal,
    Normal,
    Unit,
    constraints,
)

from genem._core.errors import InputError
from genem._core.protocols import Params, Transition, unwrapped
from genem._core.runtime import real, traced
from genem._program.sites import Site, make_site, masked_site, partly_observed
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
    missing: bool = False  # whether observed values can be missing
    transitions: Any = None  # the expected count of each transition into this step
    move: Transition | None = None  # into this step, if the state is continuous
    member: Any = 0  # the place of the member that this run describes
    generating: bool = False  # whether the latents are being drawn, whatever is observed of them
    markov: str | None = None
    members: int | None = None  # how many a row has room for, if the program has `members`
    is_inside: bool = False  # whether the run is within `members` now
    inside: set[str] = field(default_factory=set)  # the names that were claimed there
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
    """Declare a parameter: an array to estimate, which all rows share.

    Args:
        name: its key in `Result.params`.
        shape: of the array.
        constraint: one of `numpyro.distributions.constraints`, such as `positive` or `simplex`.
        init: its start, by default derived from the data. It is broadcast to `shape`.
        prior: a distribution, likewise broadcast. With one, the fit is the maximum a posteriori.

    Returns:
        Its current value.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> @genem.program
        ... def shrunk(y):
        ...     genem.observe("y", dist.Normal(genem.param("mean", prior=dist.Normal(0, 1)), 1), y)
        >>> print(genem.step(shrunk, {"mean": 0.0}, [2.0, 4.0])["mean"].round(6))
        2.0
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
def latent(name: str, distribution: Distribution, *, value: ArrayLike | None = None) -> Array:
    """Declare a latent variable, of which each row has its own value.

    Args:
        name: of the variable.
        distribution: its prior, given the latents declared before it.
        value: cells of the row. The variable is observed where a cell has a number, and latent
            only where it is NaN.

    Returns:
        Its value, for use in later distributions.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> @genem.program
        ... def regression(row):  # with a covariate that may be missing
        ...     x = genem.latent("x", dist.Normal(genem.param("mean"), 1.0), value=row["x"])
        ...     genem.observe("y", dist.Normal(genem.param("slope") * x, 1.0), row["y"])
        >>> genem.explain(regression, {"x": [1.0, jnp.nan], "y": [2.0, 3.0]}).e_step
        {'x': 'gaussian'}
    """
    tape = _claim("latent", name)
    chosen = own = tape.choose(name, _required(name, distribution))
    if value is not None and not tape.note:
        if jnp.shape(value) != distribution.shape():
            raise InputError(
                f"The latent {name!r} has shape {distribution.shape()}, and its value "
                f"{jnp.shape(value)}. They must be the same: give the distribution .expand(shape)."
            )
        link, own = partly_observed(
            distribution, chosen, jnp.asarray(value), tape.missing, tape.generating
        )
        _claim("latent", observed_site(name)).sites[observed_site(name)] = link
    _add(tape, name, "latent", distribution, own)
    return own


def observed_site(latent: str) -> str:
    return f"{latent} (observed)"


@contextmanager
def members(group: Any) -> Iterator[Any]:
    """Describe one member of a group. The members are independent given the group's latents.

    Args:
        group: the program's row, from `genem.group`; or any arrays with the members on their
            first axis.

    Returns:
        A context manager, which gives one member's cells. Each member has its own value of a latent
        that is declared within it. With `markov` there, the members are the steps of a chain.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> @genem.program
        ... def two_levels(school):
        ...     level = genem.latent("level", dist.Normal(genem.param("mean"), 1.0))
        ...     with genem.members(school) as pupil:
        ...         tries = genem.latent("tries", dist.Bernoulli(0.8))
        ...         genem.observe("score", dist.Normal(level * tries, 1.0), pupil["score"])
        >>> data = genem.group({"school": [1, 1, 2], "score": [3.0, 0.0, 2.0]}, by="school")
        >>> genem.explain(two_levels, data).e_step
        {'level': 'quadrature', 'tries': 'enumeration'}
    """
    _claim("members", "")
    group = jax.tree.map(jnp.asarray, dict(group) if isinstance(group, Mapping) else group)
    sizes = {len(column) for column in jax.tree.leaves(group) if column.ndim}
    if len(sizes) != 1:
        raise InputError(
            "genem.members needs a row whose columns are vectors of one length, with an entry for "
            'each member. Pass the data as genem.group(frame, by="...").'
        )
    place = enter_members(sizes.pop())
    yield jax.tree.map(lambda column: column[place] if column.ndim else column, group)
    leave_members()


@_statement
def enter_members(count: int) -> Array:
    if (tape := _current.get()).is_inside or tape.members not in (None, count):
        raise InputError("A program has one level of members: genem.members cannot be nested.")
    tape.members, tape.is_inside = count, True
    return jnp.asarray(tape.member, int)


@_statement
def leave_members() -> Array:
    _current.get().is_inside = False
    return jnp.zeros(())


def markov(name: str, initial: Any, transitions: Any) -> Array:
    """Declare a latent state that makes the rows the steps of a Markov chain.

    Args:
        name: of the state.
        initial: for a discrete state, the probabilities (K,) at the first step of a sequence. For a
            continuous one, its `Normal` or `MultivariateNormal` distribution there.
        transitions: for a discrete state, (K, K), whose entry [i, j] is the probability of state j
            after state i. For a continuous one, a function from the previous state to the normal
            distribution of this one, whose mean is linear in it. Either may depend on the row.

    Returns:
        The state of this row: 0 to K - 1, or a number or a vector.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> @genem.program
        ... def local_level(y):
        ...     sd = genem.param("level_sd", (), dist.constraints.positive)
        ...     move = lambda last: dist.Normal(last, sd)
        ...     level = genem.markov("level", dist.Normal(0, 100), move)
        ...     genem.observe("y", dist.Normal(level, 1.0), y)
        >>> genem.explain(local_level, [1.0, 2.0]).e_step
        {'level': 'kalman'}
    """
    if (tape := _claim("markov", name)).markov is not None:
        raise InputError(f"{tape.markov!r} and {name!r} are both Markov chains. Make them one.")
    continuous = isinstance(initial, Distribution)
    if continuous != (callable(transitions) and not isinstance(transitions, Distribution)):
        raise InputError(
            f"The chain {name!r} needs probabilities (K,) and (K, K), or else a distribution and a "
            "function, as in dist.Normal(0, 10), lambda last: dist.Normal(last, sd)."
        )
    if not continuous:
        return discrete_state(name, initial, transitions)
    tape.markov = name
    return continuous_state(name, initial, _required(name, transitions(previous_state(initial))))


@_statement
def previous_state(initial: Distribution) -> Array:
    move = _current.get().move
    return jnp.ones(initial.shape()) if move is None else move.previous


@_statement
def continuous_state(name: str, initial: Distribution, later: Distribution) -> Array:
    """Two sites, of which a step has one: the initial distribution or the transition."""
    tape, shape = _current.get(), initial.shape()
    for one in initial, later:
        if (family := type(unwrapped(one))) not in (Normal, MultivariateNormal):
            raise InputError(
                f"The chain {name!r} has a {family.__name__} distribution. A continuous state must "
                "be Normal or MultivariateNormal; its observations may be anything."
            )
    if later.shape() != shape or len(shape) > 1:
        raise InputError(
            f"The chain {name!r} begins with shape {shape} and moves to shape {later.shape()}. "
            "They must be the same, and that of a number or a vector."
        )
    tape.markov, value = name, jnp.broadcast_to(tape.choose(name, initial) * 1.0, shape)
    tape.inside.update([name, first_site(name)] if tape.is_inside else [])
    first, noisy = (False, True) if tape.move is None else (tape.move.first, tape.move.noisy)
    if not tape.note:
        tape.sites[first_site(name)] = masked_site(initial, value, first, noisy)
        tape.sites[name] = masked_site(later, value, jnp.logical_not(first), noisy)
    return value


def first_site(chain: str) -> str:
    return f"{chain} (first step)"


@_statement
def discrete_state(name: str, initial: ArrayLike, transitions: ArrayLike) -> Array:
    tape = _claim("markov", name)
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
    """State that a value in the row came from a distribution.

    Args:
        name: of the statement, for messages.
        distribution: any of NumPyro's. If it has fewer entries than the value, it applies to each
            independently.
        value: cells of the row, or a function of them. A NaN is missing, and is marginalised.

    Returns:
        The value.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> @genem.program
        ... def normal(y):
        ...     genem.observe("y", dist.Normal(genem.param("mean"), 1), y)
        >>> print(genem.step(normal, {"mean": 0.0}, [2.0, float("nan"), 4.0])["mean"].round(6))
        3.0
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
    tape.inside.update([name] if tape.is_inside and statement != "param" else [])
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
