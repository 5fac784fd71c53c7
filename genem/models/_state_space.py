"""Dynamic factor analysis."""

import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from genem.extend import (
    Chart,
    Dynamics,
    Expect,
    InputError,
    OwnConstraint,
    Params,
    Transition,
    cholesky,
    epsilon,
    filled,
)
from genem.models._factor_analysis import FactorAnalysis
from genem.models._requirements import as_matrix, require_count


class _TransitionChart(Chart):
    """Any real matrix. It turns with the loadings, so its entries have no errors of their own."""

    @property
    def free(self) -> Array:
        return ~self.held

    def move(self, u: Array) -> Array:
        return self.value + u

    @property
    def identified(self) -> Any:
        return self.held.any() | (len(self.value) == 1)

    @property
    def unitless(self) -> bool:
        return False

    @property
    def resolution(self) -> Array:
        return epsilon() * abs(self.value)

    def outside(self, closed: bool) -> Array:
        return ~jnp.isfinite(self.value)


class _TurnsWithLoadings(OwnConstraint):
    chart, event_dim = _TransitionChart, 2

    def __repr__(self) -> str:
        return "the finite numbers"


@dataclass(frozen=True)
class StateSpace:
    """A dynamic factor model, fitted by EM with the Kalman smoother (Shumway and Stoffer, 1982).

    x[t] = mean + loadings z[t] + noise, where z[0] is standard normal, and z[t] is
    transition z[t - 1] plus a standard normal. The data are one sequence with a row for each step,
    a list of sequences, or the groups of `genem.group`. Any cell may be missing.

    The parameters are `transition` (states, states) and those of `FactorAnalysis`. Any rotation of
    the states is as good, and the free parameters and the test of stationarity allow for that.

    Args:
        states: the number of factors, at most that of the columns.
        noise: `"diag"` for a variance in each column, or `"isotropic"` for one in all.

    Example:
        >>> import genem
        >>> params = {"mean": [0], "loadings": [[1]], "noise_variance": [1], "transition": [[0.5]]}
        >>> print(genem.posterior(genem.models.StateSpace(1), params, [2.0]).mean.round(3))
        [[1.]]
    """

    states: int
    noise: str = "diag"

    constraints: ClassVar = FactorAnalysis.constraints | {"transition": _TurnsWithLoadings()}
    parameter_names: ClassVar = "transition", "mean", "loadings"
    accepts_missing: ClassVar = True
    default_restarts: ClassVar = 3
    uses_every_column: ClassVar = True
    groups_are_sequences: ClassVar = True
    steps_are_derived: ClassVar = True

    def __post_init__(self) -> None:
        require_count(self.states, "states")
        vars(self)["_static"] = FactorAnalysis(self.states, self.noise)

    @property
    def _factors(self) -> FactorAnalysis:
        """The model of one step's row, given its state."""
        return vars(self)["_static"]

    @property
    def quadratic(self) -> bool:
        return bool(vars(self._factors).get("_complete"))

    def reads_sequences(self, steps: Any) -> bool:
        return True

    def prepare(self, data: Any) -> Any:
        data = as_matrix(self, data)
        if data.shape[1] < self.states:
            raise InputError(
                f"{self.states} states need as many columns, and there are {data.shape[1]}. For "
                "more states than columns, write a program with genem.markov."
            )
        return data

    def axes(self, name: str, count: int) -> list[str | None]:
        return [] if name == "transition" else ["column"]

    def validate(self, data: np.ndarray) -> None:
        self._factors.validate(data)

    def bind(self, data: Any) -> "StateSpace":
        bound = copy.copy(self)
        vars(bound)["_static"] = self._factors.bind(data)
        return bound

    def init(self, key: Array, data: Array, attempt: Any = 0) -> Params:
        """Principal components, and the regression of their scores on those of the step before."""
        start = self._factors.init(key, data, attempt)
        weighted = start["loadings"].T / start["noise_variance"]
        precision = weighted @ start["loadings"] + epsilon() ** 0.5 * jnp.eye(self.states)
        scores = _solved(precision, weighted @ (filled(data) - start["mean"]).T)
        before, after = scores[:, :-1], scores[:, 1:]
        transition = _solved(before @ before.T + jnp.eye(self.states), before @ after.T).T
        noise = after - transition @ before
        covariance = (noise @ noise.T + jnp.eye(self.states)) / len(data)
        return _standardised(start | {"transition": transition}, covariance)

    def dynamics(self, params: Params, x: Array) -> Dynamics:
        zeros, identity = jnp.zeros(self.states), jnp.eye(self.states)
        return Dynamics(zeros, identity, params["transition"], zeros, identity)

    def log_emission(self, params: Params, x: Array, state: Array) -> Array:
        return self._factors._log_emission(params, x, state)

    def log_joint(self, params: Params, x: Array, z: Transition) -> Array:
        mean = jnp.where(z.first, 0, params["transition"] @ z.previous)
        return dist.Normal(mean).log_prob(z.state).sum() + self.log_emission(params, x, z.state)

    def posterior(self, params: Params, x: Array) -> dist.Distribution:
        """Of the state, for a sequence of just this step."""
        return self._factors.posterior(params, x)

    def m_step(
        self, params: Params, expect: Expect, fixed: Params | None = None, one_pass: Any = False
    ) -> Params:
        """Two regressions: of the rows on the states, and of the states on those before.

        An accelerated fit also estimates the level of the states and the covariance of their noise,
        and then makes those 0 and the identity again, which is PX-EM (Liu, Rubin and Wu, 1998).
        """
        fixed = fixed or {}
        if "transition" in fixed and "loadings" not in fixed and self.states > 1:
            raise InputError(
                "With entries of the transition fixed, the states can no longer be rotated. Fix "
                "some loadings too, or write the model as a program."
            )

        def sums(x: Array, z: Transition) -> Any:
            before = jnp.where(z.first, 0, z.previous)
            moments = self._factors._moments(params, x, z.state)
            ends = before, z.first * jnp.append(1, z.state)
            return moments, jnp.outer(before, before), jnp.outer(before, z.state), ends

        (moments, gram, cross, (before, firsts)), least = expect(sums), epsilon() ** 1.2
        new = (
            {} if fixed.keys() - {"transition"} else self._factors._maximise(params, moments, least)
        )
        new |= {} if "transition" in fixed else {"transition": _solved(gram, cross).T}
        if fixed:
            return new
        noise = (moments.prior[1:, 1:] - new["transition"] @ cross) / moments.prior[0, 0]
        # The level enters a first state as it is, and a later one through 1 - transition.
        laters, through = moments.prior[0] - firsts, jnp.eye(self.states) - new["transition"]
        whiten = cholesky(noise).inverse
        weigh, moved = whiten.T @ whiten, laters[1:] - new["transition"] @ before
        information = firsts[0] * weigh + laters[0] * through.T @ weigh @ through
        level = _solved(information, weigh @ firsts[1:] + through.T @ weigh @ moved)
        new["mean"] += jnp.where(one_pass, new["loadings"] @ level, 0)
        return _standardised(new, jnp.where(one_pass, noise, jnp.eye(self.states)))

    def cautions(self, params: Params) -> dict[str, Array]:
        return self._factors.cautions(params)

    def latents(self, z: Transition) -> dict[str, Array]:
        return {"state": z.state}

    def impute(self, params: Params, x: Array, expect: Any) -> Array:
        return self._factors.impute(params, x, lambda read: expect(lambda z: read(z.state)))

    def variances(self, params: Params, x: Array, expect: Any) -> Array:
        mean = expect(lambda z: z.state)
        spread = expect(lambda z: (params["loadings"] @ (z.state - mean)) ** 2)
        return spread + params["noise_variance"]

    def sample(self, params: Params, key: Array, state: Any = 0.0) -> Array:
        noise = jnp.sqrt(params["noise_variance"]) * jax.random.normal(key, params["mean"].shape)
        return params["mean"] + (params["loadings"] * state).sum(1) + noise


def _standardised(params: Params, covariance: Array) -> Params:
    """For states whose noise has that `covariance`, the same model with standard noise."""
    factor, inverse = cholesky(covariance)
    transition = inverse @ params["transition"] @ factor
    return params | {"loadings": params["loadings"] @ factor, "transition": transition}


def _solved(positive_definite: Array, right: Array) -> Array:
    whiten = cholesky(positive_definite).inverse
    return whiten.T @ (whiten @ right)
