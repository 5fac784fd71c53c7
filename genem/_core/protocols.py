"""What genem asks of a model. There is no base class: any object with these methods will do."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array
from numpyro.distributions import Distribution, ExpandedDistribution, Independent

from genem._core.errors import InputError

Params = dict[str, Any]
"""Parameter name to array."""

Expect = Callable[..., Any]
"""`expect(f)` is the weighted sum over rows of E[f(x, z) | x], for any pytree-valued `f`.

`expect(f, gradient_at=point)` is the gradient of that sum for a scalar `f(point, x, z)`.
"""

Weigh = Callable[[Array], tuple[Array, Array]]
"""From log p(x, z), (K, B), to log p(x), (B,), and the weighted responsibilities, (K, B)."""


class PairPosterior(NamedTuple):
    """The `z` that `expect` gives for a step of a sequence."""

    z: Any
    transitions: Array  # (K + 1, K): p(previous state or the start, this state | sequence)


class Dynamics(NamedTuple):
    """The linear-Gaussian transition of a continuous state into one row.

    At the first step of a sequence it is N(initial_mean, initial_covariance), and later
    N(matrix @ previous + offset, covariance). For a scalar state all are scalars.

    Example:
        >>> Dynamics(0.0, 100.0, matrix=1.0, offset=0.0, covariance=4.0).covariance  # a random walk
        4.0
    """

    initial_mean: Any
    initial_covariance: Any
    matrix: Any
    offset: Any
    covariance: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transition:
    """The latent `z` of a step, for a model with `dynamics`.

    Example:
        >>> z = Transition(state=3.0, previous=2.5, first=False, noisy=True)
        >>> z.state - z.previous
        0.5
    """

    state: Any
    previous: Any
    """The state of the step before. It means nothing at a first step."""
    first: Any
    """Whether this step begins a sequence."""
    noisy: Any
    """For each entry of the state, whether it has noise in this step, and so a density."""


class Model(Protocol):
    """A latent-variable model, described for one row.

    These members are optional:

    - `constraints`: parameter name to NumPyro constraint. A parameter not listed is real.
    - `init(key, data)`: a start. It may also take `given`, the values chosen, and `attempt`.
    - `init_accepts_repeats`: if true, rows may be repeated for `init`, so that it is compiled for
      only a few numbers of rows.
    - `shapes`: parameter name to shape.
    - `parameter_names`: their order in the summary, if there are no `shapes` to give it.
    - `m_step(params, expect)`: the parameters that have a closed form. The rest get gradients. If
      it takes `fixed`, it must allow for those values and for the prior. If it takes `one_pass`
      and that JAX boolean is true, it may approximate its maximum in order to call `expect` once.
    - `log_prior(params)`: turns maximum likelihood into maximum a posteriori.
    - `sample(params, key)`: one new row. If it takes `x`, it gets a row with covariates.
    - `starts`: strategy name to a function like `init`.
    - `default_restarts`: how many starts a fit makes by default, if not ten.
    - `prepare(data)`: the data as rows of the shape that `log_joint` expects.
    - `columns`: the names that it reads from a data frame, or a function from a row to them. With
      none, it gets the whole frame as a matrix.
    - `accepts_text(column)`: whether that may hold text or categories, as codes.
    - `axes(name, count)`: for a parameter's axes, `"column"`, `"level"` or None, for the summary.
    - `bind(data)`: the model to use for such data. It may also take `weights`, `params`,
      `levels`, which is the count for each column of categories, and `whole`, which is false if
      these rows are only a sample, with the extremes and gaps of all.
    - `structure(given)`: values that the model holds fixed, NaN where free.
    - `conjugate`: if true, `m_step` allows for `log_prior`.
    - `cautions(params)`: messages with a `{}`, to flags whose positions fill it, for a warning.
    - `validate(data)`: raises or warns about data that cannot be fitted. Gets NumPy arrays.
    - `accepts_missing`: if true, cells may be NaN.
    - `impute(params, x, expect)`: the row with those cells filled; `expect(f)` is E[f(z) | x].
    - `latents(z)`: the latent's parts by name.
    - `complaints(params, x)`: messages, to whether they explain a NaN likelihood.
    - `impossibilities(params, x)`: messages, to whether they explain a likelihood of 0.
    - `steps_are_derived`: if true, no message suggests a mistake in `m_step`.
    - `states_are_joint`: if true, a state combines several latents, so the search also tries to
      swap the labels of two states.
    - `reads_sequences(steps)`: whether a list is several sequences, and not rows. `steps` is the
      first of them, or None. A chain needs it to take more than one sequence.
    - `groups_are_sequences`: if true, each group of `genem.group` is a sequence, and not a row.
    - `uses_every_column`: if true, a frame's column that looks like an id gets a warning.
    - `hard`: if true, each row goes wholly to its best state (classification EM).
    - `block_kernel(params)`: a `Kernel`, which replaces the row-wise pass.
    - `partial_log_joint(names)`: a function like `log_joint`, which may leave out the terms that
      none of these parameters enters.
    - `equivalent_rows(data, weights)`: fewer rows, and their weights, that have the same likelihood
      at all parameters; or None. Gets NumPy arrays.
    - `takes_any_width(data)`: whether the density of a group is the same however far it is padded.
    - `dynamics(params, x)`: a `Dynamics`, which makes the rows the steps of a state-space model.
      `z` is then a `Transition`, `log_emission(params, x, state)` takes the place of `posterior`,
      and `sample` takes `state`.
    - `approximate`: if true, `log_emission` is not a quadratic in the state, and the likelihood is
      Laplace's approximation.
    - `quadratic`: if true, `log_joint` and the sums of `m_step` are quadratics in the row and the
      states together, so a long sequence is reduced to their means and covariances.
    - `lacks_log_joint`: if true, the transitions have no density, and the likelihood is maximised
      directly.
    - `variances(params, x, expect)`: as `impute`, the variances of missing normal cells.
    - `tried_first`: a cheaper model with the same parameters, or a list of such. If a fit is
      degenerate, fails or has an inexact posterior, `fit` goes on to the next, and last to the
      model itself.

    Example:
        >>> import genem, jax.numpy as jnp, numpyro.distributions as dist
        >>> class Heads:  # one of two coins is tossed ten times
        ...     constraints = {"p": dist.constraints.unit_interval}
        ...     def log_joint(self, params, x, z):
        ...         return dist.Binomial(10, params["p"][z]).log_prob(x) - jnp.log(2)
        ...     def posterior(self, params, x):
        ...         return dist.Categorical(logits=self.log_joint(params, x, jnp.arange(2)))
        >>> print(genem.step(Heads(), {"p": [0.5, 0.6]}, [5, 9, 8, 4, 7])["p"].round(2))
        [0.58 0.71]
    """

    def log_joint(self, params: Params, x: Any, z: Any) -> Array:
        """log p(x, z) of one row."""

    def posterior(self, params: Params, x: Any) -> Distribution:
        """p(z | x) of one row."""


class Kernel(Protocol):
    """A fast pass over blocks of rows, at given parameters.

    The latent has K states. A kernel integrates any continuous part itself, and K is 1 if that is
    all there is.

    These members are optional, as is `faults`:

    - `numbers_per_row`: the work space of `e_step`, from which the size of a block is chosen.
    - `choose(run, rows)`: picks among forms of `e_step` once for a whole pass. `run(form)` gives
      a pair: something to hand on, and the summed statistics. It returns such a pair.
    - `error(statistics)`: an estimate of its own error in the log-likelihood, if it approximates.
    """

    def e_step(self, block: Any, weigh: Weigh) -> tuple[Array, Any]:
        """log p(x) for each row, as `weigh` gave it, and statistics that add up over blocks.

        `block` holds B rows on its last axis.
        """

    def m_step(self, statistics: Any) -> Params:
        """What the model's own `m_step` would return. Like that, it may take `fixed`."""

    def expected_log_joint(self, statistics: Any, params: Params) -> Array:
        """Q: the weighted sum over rows of E[log p(x, z)] at other parameters."""

    def faults(self, statistics: Any) -> dict[str, Array]:
        """Ways of being degenerate: a message with a `{}`, to flags whose positions fill it."""


def require_model(model: Any) -> None:
    if isinstance(model, type):
        raise InputError(f"The model is a class. Pass an instance: {model.__name__}(...).")
    if inspect.isfunction(model):
        raise InputError("The model is a function. Put @genem.program above it.")
    for method in (
        () if has(model, "bind") or is_state_space(model) else (Model.log_joint, Model.posterior)
    ):
        if not callable(getattr(model, method.__name__, None)):
            raise InputError(f"The model has no method {method.__name__}: {method.__doc__}")


def has(model: object, member: str) -> bool:
    """Whether an optional member is there. A subclass removes one by setting it to None."""
    return getattr(model, member, None) is not None


def is_chain(model: object) -> bool:
    """Whether the rows are steps, with a discrete or a continuous state."""
    return has(model, "transitions") or is_state_space(model)


def is_state_space(model: object) -> bool:
    return has(model, "dynamics") and has(model, "log_emission")


def takes(function: Callable[..., Any], **offered: Any) -> dict[str, Any]:
    """Those of the optional arguments `offered` that `function` names."""
    named = inspect.signature(function).parameters
    return {name: value for name, value in offered.items() if name in named}


def innermost(constraint: Any) -> Any:
    """Without `independent(...)`, which only regroups the axes."""
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def unwrapped(distribution: Distribution) -> Distribution:
    """Without `to_event` and `expand`, which only regroup and repeat the draws."""
    while isinstance(distribution, Independent | ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution
