"""Kalman EM for a dynamic factor model, beside statsmodels and dynamax."""

import sys
import warnings
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from memory import watched
from timing import Fit, against, finish, in_new_processes, per_update, row, seconds, updates_of

import genem
from genem import markov, observe, param
from genem.models import StateSpace

STEPS, COLUMNS, STATES = 5000, 20, 3


@genem.program
def dynamic_factors(x: Any) -> None:
    transition = param("transition", (STATES, STATES))
    first = dist.Normal(jnp.zeros(STATES), 1)
    state = markov("state", first, lambda last: dist.Normal(transition @ last, 1))
    mean = param("mean", COLUMNS) + param("loadings", (COLUMNS, STATES)) @ state
    variance = param("noise_variance", COLUMNS, dist.constraints.positive)
    observe("x", dist.Normal(mean, jnp.sqrt(variance)), x)


def simulate(steps: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    loadings, sds = rng.normal(size=(STATES, COLUMNS)), rng.uniform(1, 2, COLUMNS)
    states = rng.normal(size=(steps, STATES))
    for t in range(1, steps):
        states[t] += np.array([0.9, 0.7, 0.4]) * states[t - 1]
    x = rng.normal(states @ loadings, sds)
    return x - x.mean(0)  # statsmodels fits no mean


def with_statsmodels(x: np.ndarray, updates: int = 2000, tolerance: float = 0) -> Any:
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    options = {"factor_multiplicities": STATES, "idiosyncratic_ar1": False, "standardize": False}
    with warnings.catch_warnings(action="ignore"):
        return DynamicFactorMQ(x, **options).fit_em(maxiter=updates, tolerance=tolerance)


def with_dynamax(x: np.ndarray) -> Any:
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    peer = LinearGaussianSSM(STATES, COLUMNS, has_dynamics_bias=False)
    params, props = peer.initialize(jax.random.key(0))
    compiled = cache(lambda n: jax.jit(lambda p, x: peer.fit_em(p, props, x, None, n, False)[1]))
    return lambda updates: np.asarray(compiled(updates)(params, x))


def one_process(steps: str) -> None:
    x = simulate(int(steps))
    result, first, peak = watched(lambda: genem.fit(StateSpace(STATES), x))
    assert result.converged, result.message
    again = seconds(genem.fit, StateSpace(STATES), x)
    fit = updates_of(StateSpace(STATES), x, result.params)
    print(first, again, peak, 1e3 * (seconds(fit, 22) - seconds(fit, 2)) / 20)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    x = simulate(STEPS)
    start = genem.fit(StateSpace(STATES), x, max_iter=0, tol=0).params
    dynamax = with_dynamax(x)
    fits: list[Fit] = [lambda updates: with_statsmodels(x, updates), dynamax]
    fits += [updates_of(model, x, start) for model in (StateSpace(STATES), dynamic_factors)]
    *peers, ours, as_program = per_update(fits)
    row("one update, ms", "statsmodels", "dynamax", "genem", "times faster", "", heading=True)
    for name, time in ("StateSpace", ours), ("as a program", as_program):
        row(name, *peers, time, *map(against, np.array(peers) / time, (5, 1)))

    result, peer = genem.fit(StateSpace(STATES), x), with_statsmodels(x, tolerance=1e-6)
    ours, theirs = (
        seconds(genem.fit, StateSpace(STATES), x),
        seconds(with_statsmodels, x, 2000, 1e-6),
    )
    row("whole fit", "s", "log-likelihood", heading=True)
    row("genem, warm", f"{ours:.2f}", f"{result.log_likelihood:.2f}")
    row("statsmodels", f"{theirs:.2f}, {against(theirs / ours, 1)}", f"{peer.llf:.2f}")
    # dynamax also fits the noise's correlations, so it is timed to genem's likelihood.
    history = dynamax(200)
    updates = int(np.argmax(np.append(history, np.inf) >= result.log_likelihood))
    dynamax(updates)
    theirs = seconds(dynamax, updates)
    row(
        "dynamax, warm",
        f"{theirs:.2f}, {against(theirs / ours, 1)}",
        f"{history[: updates + 1][-1]:.2f}",
    )

    row("steps", "first, s", "again", "peak MB", "update, ms", "compilation / import", heading=True)
    for steps in STEPS, 10 * STEPS:
        first, again, peak, update, unit = np.median(in_new_processes(__file__, str(steps)), 0)
        cost = (first - again) / unit
        text = against(cost, 3, at_most=True) if steps == STEPS else f"{cost:.2f}x"
        row(f"{steps:,}", first, f"{again:.2f}", peak, update, text)
    finish()


if __name__ == "__main__":
    one_process(sys.argv[1]) if sys.argv[1:] else main()
