"""What a state-space model says of each step, at given parameters."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from genem._core.compiled import compiled
from genem._core.protocols import Params, takes
from genem._core.runtime import entry
from genem._engine.problem import PerRow, Problem
from genem._engine.rowwise import expected
from genem._inference.state_space import Kalman

_DRAWS = 8192


@PerRow
def smoothed(problem: Problem, params: Params) -> tuple[Any, Array]:
    """p(state | all the steps); and the scores."""
    return _kalman(problem, params).states_given_all(params, problem.rows)


@PerRow
def smoothed_means(problem: Problem, params: Params) -> tuple[Array, Array]:
    states, scores = smoothed(problem, params)
    return states.mean, scores


@PerRow
def filtered(problem: Problem, params: Params) -> tuple[Any, Array]:
    """p(state | the steps so far); and the scores."""
    return _kalman(problem, params).states_given_past(params, problem.rows)


@compiled()
def intervals(problem: Problem, params: Params, places: Array, upper: Any) -> tuple[Any, Any]:
    """The quantiles 1 - `upper` and `upper` of the rows at these `places`, which are all missing.

    They are exact if the cells are normal, and else those of many draws.
    """
    model, inference = problem.model, _kalman(problem, params)
    rows = entry(inference.with_messages(params, problem.rows), places)

    def exact(row: Any) -> tuple[Any, Any]:
        expect = partial(expected, inference.complete(params, row), None)
        mean, variance = (ask(params, row.data, expect) for ask in (model.impute, model.variances))  # type: ignore[misc]
        return tuple(
            jax.tree.map(lambda m, v: m + z * jnp.sqrt(v), mean, variance)  # noqa: B023
            for z in (-ndtri(upper), ndtri(upper))
        )

    def drawn(pair: tuple[Any, Any]) -> tuple[Any, Any]:
        (x, state), keys, sample = (
            pair,
            jax.random.split(jax.random.key(0), _DRAWS + 1),
            model.sample,
        )
        assert sample is not None
        new = jax.vmap(lambda key, state: sample(params, key, **takes(sample, x=x, state=state)))(
            keys[1:], state.distribution().sample(keys[0], (_DRAWS,))
        )
        return tuple(
            jax.tree.map(partial(jnp.quantile, q=share, axis=0, method="nearest"), new)
            for share in (1 - upper, upper)
        )

    if model.variances:
        return jax.vmap(exact)(rows)
    states = entry(inference.states_given_all(params, problem.rows)[0], places)
    return jax.lax.map(drawn, (rows.data, states))


def _kalman(problem: Problem, params: Params) -> Kalman:
    inference = problem.inference(params)
    assert isinstance(inference, Kalman)
    return inference
