"""Pure functions of a model, its parameters and data. Their options mean what they do in `fit`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import DTypeLike
from numpyro.distributions import Distribution

from genem._calls.call import Call, prepare_call_at
from genem._calls.report import warn_of_posterior
from genem._core.errors import InputError
from genem._core.protocols import Model, Params
from genem._core.runtime import namespace, not_differentiable, real, to_host, traced, transformed
from genem._data.batches import Batches
from genem._data.frames import Framed
from genem._data.numbers import as_numbers, in_precision, refuse_cells
from genem._data.sequences import joined, may_be_sequences
from genem._data.table import Table
from genem._engine import continuous_states, likelihood, rowwise
from genem._engine.step import update

_HERE = "at these parameters"


def step(
    model: Model,
    params: Params,
    data: Any,
    *,
    weights: Any = None,
    labels: Any = None,
    fixed: Mapping[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
) -> Params:
    """Make one EM update.

    It is the θ that maximises Σᵢ E[log p(xᵢ, z | θ) | xᵢ, params], plus any log-prior.

    Args:
        model: a program or a model object.
        params: a value for every parameter, by name.
        data: as in `fit`.
        weights: (n,), how often each row counts.
        labels: (n,), each row's discrete latent where it is known, and -1 where not.
        fixed: parameter name to values that are held. NaN entries stay free.
        optimizer: an optax optimiser for the parameters without a closed form.
        dtype: float32 or float64.
        mesh: devices that share the rows.

    Returns:
        The new parameters, shaped as `params`.

    Raises:
        InputError: the data or the parameters do not suit the model.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> print(genem.step(model, {"theta": 0.5}, counts)["theta"].round(6))
        0.608247
    """
    with prepare_call_at(
        model,
        params,
        data,
        weights=weights,
        labels=labels,
        fixed=fixed,
        optimizer=optimizer,
        dtype=dtype,
        mesh=mesh,
    ) as (call, params):
        objective, successor, faults, _ = to_host(update(call.problem, params))
        call.require_possible_rows(params, objective.log_likelihood, _HERE)
        warn_of_posterior(faults)
        if transformed() and ((bound := call.problem.model).has_constant_points or bound.dynamics):
            moving = successor, params, call.problem
            return not_differentiable(moving, "For this kind of model, genem.step")[0]
        return successor


def log_likelihood(
    model: Model,
    params: Params,
    data: Any,
    *,
    weights: Any = None,
    labels: Any = None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """Compute the observed-data log-likelihood Σᵢ wᵢ log p(xᵢ | params), without any prior.

    It is differentiable by `jax.grad`, in the parameters, the data and the weights.

    Args:
        model: a program or a model object.
        params: a value for every parameter, by name.
        data: as in `fit`.
        weights: (n,), how often each row counts.
        labels: (n,), each row's discrete latent where it is known, and -1 where not.
        dtype: float32 or float64.
        mesh: devices that share the rows.

    Returns:
        A number.

    Raises:
        InputError: the data or the parameters do not suit the model.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> print(genem.log_likelihood(model, {"theta": 0.5}, counts).round(3))
        -10.303
    """
    options = {"weights": weights, "labels": labels, "dtype": dtype, "mesh": mesh}
    with prepare_call_at(model, params, data, **options) as (call, at):
        total, faults = to_host(likelihood.log_likelihood(call.problem, at))
        call.require_defined_rows(at, total)
        warn_of_posterior(faults)
        return total


def posterior(
    model: Model,
    params: Params,
    data: Any,
    *,
    weights: Any = None,
    labels: Any = None,
    dtype: DTypeLike | None = None,
) -> Any:
    """Compute the E-step: p(z | xᵢ, params) for each row.

    Args:
        model: a program or a model object.
        params: a value for every parameter, by name.
        data: as in `fit`.
        weights: ignored, as a row has the same posterior whatever its weight.
        labels: (n,), each row's discrete latent where it is known, and -1 where not.
        dtype: float32 or float64.

    Returns:
        For a latent with K states, the probabilities (n, K). For any other, a NumPyro distribution
        with the rows on its first batch axis. For a list of sequences, a list of those.

    Raises:
        InputError: the input does not suit the model, or a row has probability 0.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> print(genem.posterior(model, {"theta": 0.5}, counts).mean)
        [25.]
    """
    with prepare_call_at(model, params, data, labels=labels, dtype=dtype) as (call, at):
        return posterior_at(call, at)


def posterior_at(call: Call, params: Params) -> Any:
    if call.problem.model.dynamics:
        return as_distributions(of_possible_rows(continuous_states.smoothed, call, params))
    return rowwise.batched(of_possible_rows(rowwise.posteriors, call, params))


def elbo(
    model: Model,
    params: Params,
    data: Any,
    q: Any,
    *,
    weights: Any = None,
    labels: Any = None,
    dtype: DTypeLike | None = None,
) -> Any:
    """Compute EM's lower bound, Σᵢ wᵢ E_q[log p(xᵢ, z) - log qᵢ(z)] (Neal and Hinton, 1998).

    It falls short of the log-likelihood by the Kullback-Leibler divergence from q to the posterior.

    Args:
        model: a program or a model object.
        params: a value for every parameter, by name.
        data: as in `fit`.
        q: a distribution of the latent for each row, in the form that `posterior` returns.
        weights: (n,), how often each row counts.
        labels: (n,), each row's discrete latent where it is known, and -1 where not.
        dtype: float32 or float64.

    Returns:
        A number.

    Raises:
        InputError: `q` has another form, or the model has a continuous chain.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> q = genem.posterior(model, {"theta": 0.5}, counts)
        >>> print(genem.elbo(model, {"theta": 0.5}, counts, q).round(3))
        -10.303
    """
    options = {"weights": weights, "labels": labels, "dtype": dtype}
    with prepare_call_at(model, params, data, spread=False, **options) as (call, at):
        if call.problem.model.dynamics:
            raise InputError(
                "elbo takes a q for each row, and a state-space model needs a joint one."
            )
        example, _ = rowwise.posteriors.shapes(call.problem, at)
        read = _read_distribution if isinstance(example, Distribution) else _read_probabilities
        q = joined(q, "q")[0] if call.table.listed and may_be_sequences(q) else q
        padded = Table(read(q, example, len(call.table)), call.whole.weights, None).rows().data
        return to_host(likelihood.elbo(call.problem, at, padded))


def predict(model: Model, params: Params, data: Any, **options: Any) -> Any:
    with prepare_call_at(model, params, data, one_width=_has_parts(model), **options) as (call, at):
        if call.problem.model.dynamics:
            return of_possible_rows(continuous_states.smoothed_means, call, at)
        steps = call.problem.rows.steps
        return of_possible_rows(rowwise.best_path if steps else rowwise.predictions, call, at)


def score(model: Model, params: Params, data: Any, **options: Any) -> Any:
    with prepare_call_at(model, params, data, **options) as (call, at):
        scores = rowwise.scores(call.problem, at)
        call.require_defined_rows(at, scores)
        scores = call.table.as_given(scores)
        if call.table.listed:
            return namespace(scores).stack([sequence.sum() for sequence in scores])
        return scores


def _has_parts(model: Model) -> bool:
    """If so, a result may have an entry for each member, and groups must keep one width."""
    return getattr(model, "has_parts", False)


def latents(model: Model, params: Params, data: Any, **options: Any) -> Any:
    with prepare_call_at(model, params, data, one_width=_has_parts(model), **options) as (call, at):
        if not call.problem.model.latents:
            raise InputError("The model does not name its latents. Use posterior or predict.")
        return of_possible_rows(rowwise.latents, call, at)


def impute(model: Model, params: Params, data: Any, **options: Any) -> Any:
    with prepare_call_at(model, params, data, one_width=True, **options) as (call, at):
        rows = of_possible_rows(rowwise.imputations, call, at)
        as_is = isinstance(rows, dict | list) or isinstance(data, Framed | Batches)
        return rows if as_is else rows.reshape(np.shape(data))


def of_possible_rows(function: Any, call: Call, params: Params) -> Any:
    values, scores = function(call.problem, params)
    call.require_possible_rows(params, scores, _HERE)
    return call.table.as_given(values)


def as_distributions(normals: Any) -> Any:
    """NumPyro's, of one sequence or of each in a list."""
    return list(map(as_distributions, normals)) if type(normals) is list else normals.distribution()


def _read_probabilities(q: Any, example: Any, count: int) -> list[Any]:
    q, shape = as_numbers(q, "q").astype(real()), (count, example.shape[1])
    if q.shape != shape:
        raise InputError(f"q has shape {q.shape}, but the posterior has shape {shape}.")
    bad = ~((q >= 0).all(1) & (abs(q.sum(1) - 1) < 1e-4))
    if not traced(q):
        refuse_cells(bad, q, "q", "are not probabilities that sum to 1")
    return [namespace(q).where(bad[:, None], np.nan, q)]


def _read_distribution(q: Any, example: Distribution, count: int) -> list[Any]:
    wanted, given = jax.tree.leaves(example), jax.tree.leaves(q)
    complaint = (
        f"q must be a {type(example).__name__} like the posterior, batched over {count} rows."
    )
    if type(q) is not type(example):
        raise InputError(complaint)
    try:
        return [
            namespace(a).broadcast_to(in_precision(as_numbers(a, "q")), (count, *like.shape[1:]))
            for a, like in zip(given, wanted, strict=True)
        ]
    except ValueError:
        raise InputError(complaint) from None
