"""Quantities of each single row at given parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode
from numpyro.distributions import Distribution
from numpyro.distributions.batch_util import promote_batch_shape

from genem._core.compiled import compiled
from genem._core.errors import InputError
from genem._core.integers import multiplies_integers, without_overflow
from genem._core.interpreter import interpret
from genem._core.protocols import Params
from genem._core.runtime import apply, entry, not_differentiable
from genem._data.rows import block_size, map_rows
from genem._engine.problem import PerRow, Problem
from genem._inference.chain import Chain
from genem._inference.kinds import POINTS, Completion, log_joint_at, posterior_of
from genem._inference.markov import ForwardBackward
from genem._inference.weighted import Weighted


def _each_row(problem: Problem, params: Params, read: Callable[[Completion, Any, Any], Any]) -> Any:
    inference = problem.inference(params)
    states, rows = inference.states, inference.with_messages(params, problem.rows)
    size = block_size(rows, rows.width * (POINTS if states is None else len(states)))
    return map_rows(lambda row: read(inference.complete(params, row), states, row.data), rows, size)


def _expectations(problem: Problem, params: Params, read: Callable[..., Any]) -> Any:
    """As `_each_row`, for what is averaged over the posterior."""
    if problem.model.has_constant_points:
        what = "With members, many latents or importance sampling, a posterior mean"
        problem, params = not_differentiable((problem, params), what)
    return _each_row(problem, params, read)


@compiled()
def states(problem: Problem, params: Params) -> Array | None:
    found = problem.inference(params).states
    return None if found is None else jnp.asarray(found)


@PerRow
def scores(problem: Problem, params: Params) -> Array:
    return problem.inference(params).scores(params, problem.rows)


@PerRow
def overruns(problem: Problem, params: Params) -> tuple[Array, Array]:
    """For each row, whether `log_joint` indexes past the end of an array, or an integer wraps."""
    log_joint = partial(problem.model.log_joint, params)
    some = None if problem.model.has_parts else 1  # points that read all the cells of a row

    def at(x: Any, z: Any) -> tuple[Array, Array]:
        unclipped = partial(_with_clipping_done, lambda pair: log_joint(*pair))
        error, value = checkify.checkify(unclipped, checkify.index_checks)((x, z))
        flags = [leaf.any() for leaf in jax.tree.leaves(error) if leaf.dtype == bool]
        wraps = jnp.array(False)
        if multiplies_integers(jax.make_jaxpr(log_joint)(x, z).jaxpr):
            exact = without_overflow(lambda x: log_joint(x, z), x)
            wraps = abs(value - exact) > 1e-3 * (1 + abs(exact))
        return jnp.array([False, *flags]).any(), wraps

    def of_row(done: Completion, states: Any, x: Any) -> Any:
        values = states if done.values is None else entry(done.values, slice(some))
        return jax.tree.map(jnp.any, jax.vmap(partial(at, x))(values))

    return _each_row(problem, params, of_row)


def _with_clipping_done(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`. An index that the model asks to be clipped is so before its use."""

    def rule(equation: JaxprEqn, operands: list, tags: list) -> tuple[list, list]:
        options = equation.params
        if equation.primitive.name == "gather" and options["mode"] == GatherScatterMode.CLIP:
            room = np.subtract(jnp.shape(operands[0]), options["slice_sizes"])
            most = room[list(options["dimension_numbers"].start_index_map)]
            operands = [operands[0], jnp.clip(operands[1], 0, most.astype(operands[1].dtype))]
        return apply(equation, operands), [True] * len(equation.outvars)

    return interpret(function, argument, [True] * len(jax.tree.leaves(argument)), rule).value


@PerRow
def predictions(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The most probable state, or a continuous latent's posterior mean; and the scores."""

    def predict(done: Completion, states: Any, x: Any) -> tuple[Array, Array]:
        if by_name := problem.model.predict:
            return by_name(params, x, partial(expected, done, states)), done.log_likelihood
        if states is not None:
            return jnp.asarray(states)[_of_states(done, states).argmax()], done.log_likelihood
        if jnp.issubdtype(done.values.dtype, jnp.integer):
            return done.values[done.mass.argmax()], done.log_likelihood
        return expected(done, states, lambda z: z), done.log_likelihood

    return _expectations(problem, params, predict)


@PerRow
def posteriors(problem: Problem, params: Params) -> tuple[Any, Array]:
    """Probabilities of the listed states, or else the model's distributions; and the scores."""
    model, rows = problem.model, problem.rows
    if problem.inference(params).states is not None:
        return _each_row(
            problem, params, lambda done, states, _: (_of_states(done, states), done.log_likelihood)
        )
    if model.has_parts:
        raise InputError(
            "genem never forms the joint posterior of these latents, which may be huge. "
            "Use result.latents() for the marginal ones, or result.predict()."
        )
    return jax.vmap(lambda x: posterior_of(model, params, x))(rows.data), scores(problem, params)


def log_posteriors(problem: Problem, params: Params) -> tuple[Array, Array]:
    """log p(state | x), without underflow where the states are all there is; and the scores."""
    inference = problem.inference(params)
    listed = inference.is_finite and problem.rows.steps is None

    def read(done: Completion, states: Any, x: Any) -> tuple[Array, Array]:
        if not listed:
            return jnp.log(_of_states(done, states)), done.log_likelihood
        log_joint = log_joint_at(inference.model, params, x, states)
        return jnp.minimum(log_joint - done.log_likelihood, 0), done.log_likelihood

    found = [_each_row(problem._replace(rows=one), params, read) for one in problem.rows.buckets]
    return jax.tree.map(lambda *each: jnp.concatenate(each), *found)


@PerRow
def latents(problem: Problem, params: Params) -> tuple[Any, Array]:
    """The posterior mean of each of the model's named latents; and the scores."""
    read: Any = problem.model.latents
    return _expectations(
        problem,
        params,
        lambda done, states, _: (expected(done, states, read), done.log_likelihood),
    )


@PerRow
def imputations(problem: Problem, params: Params) -> tuple[Any, Array]:
    """The rows with their missing cells filled; and the scores."""
    if (fill := problem.model.impute) is None:  # it has refused any missing cell
        return problem.rows.data, jnp.zeros(problem.rows.size)

    def impute(done: Completion, states: Any, x: Any) -> tuple[Any, Array]:
        return fill(params, x, partial(expected, done, states)), done.log_likelihood

    return _expectations(problem, params, impute)


@PerRow
def complaints(problem: Problem, params: Params) -> dict[str, Array]:
    """The model's reasons why each row's likelihood may be NaN."""
    ask: Any = problem.model.complaints
    return _each_row(problem, params, lambda _, __, x: ask(params, x))


@PerRow
def impossibilities(problem: Problem, params: Params) -> dict[str, Array]:
    """The model's reasons why each row's likelihood may be 0."""
    ask: Any = problem.model.impossibilities
    return _each_row(problem, params, lambda _, __, x: ask(params, x))


@PerRow
def filtered(problem: Problem, params: Params) -> tuple[Array, Array]:
    """For sequences: p(state | steps so far); and the scores."""
    _, after, totals = chain_of(problem, params).filtered()
    return problem.rows.steps.to_rows((jnp.exp(after), totals))


@PerRow
def best_path(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The most probable sequence of states; and the scores."""
    chain = chain_of(problem, params)
    return problem.rows.steps.to_rows((chain.best_path(), chain.filtered()[2]))


def chain_of(problem: Problem, params: Params) -> Chain:
    inference = problem.inference(params)
    assert isinstance(inference, ForwardBackward)
    return inference.chain(params, problem.rows)


def batched(posterior: Any) -> Any:
    """NumPyro leaves a mapped distribution's batch shape as it was for one row."""
    plain = isinstance(posterior, Distribution) and not isinstance(posterior, Weighted)
    return promote_batch_shape(posterior) if plain else posterior


def _of_states(done: Completion, states: Any) -> Array:
    return done.mass.reshape(len(states), -1).sum(1)


def expected(done: Completion, states: Any, function: Callable[[Any], Any]) -> Any:
    terms = jax.vmap(function, 0, -1)(states if done.values is None else done.values)
    return jax.tree.map(lambda term: jnp.where(done.mass == 0, 0, term) @ done.mass, terms)
