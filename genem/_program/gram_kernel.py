"""The pass for latents that are normal and enter linearly, with no covariates.

In each discrete state the program is a factor model. Q is then quadratic in the latents, so a few
points with the right mean and covariance stand for the posteriors of all the rows.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.linalg import cholesky, diagonal_of
from genem._core.protocols import Params, Weigh
from genem._core.runtime import entry, real
from genem._program.e_step import gaussian_posterior
from genem._program.statistics import Factorised, Statistics, unpaired
from genem._statistics.factors import FactorMoments, Factors
from genem._statistics.normal import Moments, log_volume


class GramKernel:
    def __init__(self, program: Factorised, params: Params) -> None:
        self._program, self._params, outline = program, params, program.runner.outline
        self._log_weights, self._prior, self._now = jax.vmap(self._in_state)(outline.each_state)
        self.numbers_per_row = 2 * self._now.mean.size

    def e_step(self, block: Any, weigh: Weigh) -> tuple[Array, FactorMoments]:
        (values,) = self._program.features(block).normal
        posterior = jax.vmap(lambda factors: factors.posterior(values))(self._now)
        log_likelihood, weights = weigh(self._log_weights[:, None] + posterior.log_likelihood)
        return log_likelihood, jax.vmap(Factors.moments)(self._now, posterior, weights)

    def expected_log_joint(self, summed: Any, params: Params) -> Array:
        moments, transitions = unpaired(summed)
        statistics, points, means = self._at_points(moments)
        return self._program.expected_log_joint(statistics, transitions, params, points, means)

    def m_step(self, summed: Any, fixed: Params) -> Params:
        moments, transitions = unpaired(summed)
        statistics, points, means = self._at_points(moments)
        return self._program.maximise(statistics, transitions, self._params, fixed, points, means)

    def _in_state(self, state: Array) -> tuple[Array, tuple[Array, Array], Factors]:
        """log p(state), the prior's mean and factor, and the model in latents whitened by those."""
        program, runner = self._program, self._program.runner
        sites = [s for s in program.analysis.e_step.sites if runner.outline.roles[s] == "latent"]
        mean, factor = gaussian_posterior(runner, sites, self._params, runner.outline.row, state)

        def arguments(vector: Array) -> tuple[Array, Array, Array]:
            found = program.arguments(self._params, entry(self._joined(state, vector), None))
            return entry((found.log_weights, found.normal[0].means, found.normal[0].covariances), 0)

        (log_weight, centre, variances), change = jax.linearize(arguments, mean)
        loadings = jax.vmap(change, 1, -1)(factor)[1]
        log_weight += log_volume(diagonal_of(factor))
        return log_weight, (mean, factor), Factors(centre, loadings, variances)

    def _at_points(self, moments: FactorMoments) -> tuple[Statistics, Any, list[Array]]:
        """Two points on each axis, and at each the regression of the values on the latents."""
        outline = self._program.runner.outline
        q = outline.dimensions
        axes = (np.vstack([np.eye(q), -np.eye(q)]) * np.sqrt(q)).astype(real())

        def in_state(state: Array, prior: Any, now: Factors, moments: FactorMoments) -> Any:
            count = moments.prior[0, 0]
            average = jnp.where(count > 0, moments.prior / count, jnp.eye(1 + q))
            centre = average[0, 1:]
            white = centre + axes @ cholesky(average[1:, 1:] - jnp.outer(centre, centre)).factor.T
            coefficients, squares = moments.regression()
            values = now.mean + coefficients[:, 0] + white @ (now.loadings + coefficients[:, 1:]).T
            points = jax.vmap(partial(self._joined, state))(prior[0] + white @ prior[1].T)
            shares = jnp.full(2 * q, 1 / (2 * q))
            return points, values, Moments(count * shares, 0 * values, jnp.outer(shares, squares))

        found = jax.vmap(in_state)(outline.each_state, self._prior, self._now, moments)
        points, values, normal = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), found)
        statistics = Statistics(normal.counts, jnp.zeros((len(values), 0)), jnp.zeros(()), [normal])
        return statistics, points, [values]

    def _joined(self, state: Array, vector: Array) -> Any:
        return (state, vector) if self._program.runner.outline.discrete else vector
