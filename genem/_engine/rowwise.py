"""Quantities of each single row at given parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import checkify
from numpyro.distributions import Distribution
from numpyro.distributions.batch_util import promote_batch_shape

from genem._core.compiled import compiled
from genem._core.protocols import Params, has
from genem._core.runtime import entry
from genem._data.rows import block_size, map_rows
from genem._engine.completion import Completion, complete, listed_states, posterior_of
from genem._engine.problem import PerRow, Problem
from genem._engine.sequential import in_context
from genem._inference.weighted import Weighted

_POINTS = 256  # assumed of a rule whose size is not known beforehand


def _each_row(problem: Problem, params: Params, read: Callable[[Completion, Any, Any], Any]) -> Any:
    model, rows = problem.model, problem.rows
    states, rows = listed_states(model, params, rows), in_context(model, params, rows)
    size = block_size(rows, rows.width * (_POINTS if states is None else len(states)))
    return map_rows(
        lambda x, label: read(complete(model, params, states, x, label), states, x), rows, size
    )


@compiled()
def states(problem: Problem, params: Params) -> Array | None:
    found = listed_states(problem.model, params, problem.rows)
    return None if found is None else jnp.asarray(found)


@PerRow
def scores(problem: Problem, params: Params) -> Array:
    return _each_row(problem, params, lambda done, *_: done.log_likelihood)


@PerRow
def overruns(problem: Problem, params: Params) -> Array:
    """For each row, whether `log_joint` indexes past the end of an array."""
    model = problem.model

    def of_row(done: Completion, states: Any, x: Any) -> Array:
        values = states if done.values is None else entry(done.values, slice(1))
        checked = checkify.checkify(partial(model.log_joint, params, x), checkify.index_checks)
        errors = jax.tree.leaves(jax.vmap(checked)(values)[0])
        return jnp.array([False, *(leaf.any() for leaf in errors if leaf.dtype == bool)]).any()

    return _each_row(problem, params, of_row)


@PerRow
def predictions(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The most probable state, or a continuous latent's posterior mean; and the scores."""

    def predict(done: Completion, states: Any, _: Any) -> tuple[Array, Array]:
        if states is not None:
            return jnp.asarray(states)[_of_states(done, states).argmax()], done.log_likelihood
        if jnp.issubdtype(done.values.dtype, jnp.integer):
            return done.values[done.mass.argmax()], done.log_likelihood
        return _expected(done, states, lambda z: z), done.log_likelihood

    return _each_row(problem, params, predict)


@PerRow
def posteriors(problem: Problem, params: Params) -> tuple[Any, Array]:
    """Probabilities of the listed states, or else the model's distributions; and the scores."""
    model, rows = problem.model, problem.rows
    if listed_states(model, params, rows) is not None:
        return _each_row(
            problem, params, lambda done, states, _: (_of_states(done, states), done.log_likelihood)
        )
    return jax.vmap(lambda x: posterior_of(model, params, x))(rows.data), scores(problem, params)


@PerRow
def latents(problem: Problem, params: Params) -> tuple[Any, Array]:
    """The posterior mean of each of the model's named latents; and the scores."""
    read = problem.model.latents
    return _each_row(
        problem,
        params,
        lambda done, states, _: (_expected(done, states, read), done.log_likelihood),
    )


@PerRow
def imputations(problem: Problem, params: Params) -> tuple[Any, Array]:
    """The rows with their missing cells filled; and the scores."""
    if not has(problem.model, "impute"):  # it has refused any missing cell
        return problem.rows.data, jnp.zeros(problem.rows.size)

    def impute(done: Completion, states: Any, x: Any) -> tuple[Any, Array]:
        return problem.model.impute(
            params, x, partial(_expected, done, states)
        ), done.log_likelihood

    return _each_row(problem, params, impute)


@PerRow
def complaints(problem: Problem, params: Params) -> dict[str, Array]:
    """The model's reasons why each row's likelihood may be NaN."""
    return _each_row(problem, params, lambda _, __, x: problem.model.complaints(params, x))


def batched(posterior: Any) -> Any:
    """NumPyro leaves a mapped distribution's batch shape as it was for one row."""
    plain = isinstance(posterior, Distribution) and not isinstance(posterior, Weighted)
    return promote_batch_shape(posterior) if plain else posterior


def _of_states(done: Completion, states: Any) -> Array:
    return done.mass.reshape(len(states), -1).sum(1)


def _expected(done: Completion, states: Any, function: Callable[[Any], Any]) -> Any:
    terms = jax.vmap(function, 0, -1)(states if done.values is None else done.values)
    return jax.tree.map(lambda term: jnp.where(done.mass == 0, 0, term) @ done.mass, terms)
