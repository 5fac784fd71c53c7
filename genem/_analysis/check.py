"""Test a hand-written model's methods against its `log_joint`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from genem._calls.call import prepare_call, read_key
from genem._calls.report import flagged, raised
from genem._calls.starting import read_starts
from genem._core.compiled import compiled
from genem._core.errors import InputError
from genem._core.protocols import Model, Params
from genem._core.runtime import entry, to_host
from genem._data.rows import sum_blocks
from genem._engine.expectation import RowWise, e_step
from genem._engine.first_order import first_order, negligible_gain
from genem._engine.m_step import checked_closed_form, mean_q
from genem._engine.problem import Problem
from genem._engine.symmetry import nearby
from genem._inference.kinds import log_joint_at, posterior_of
from genem._inference.points import log_density, points_of
from genem._parameters.coordinates import outside
from genem._statistics.derivatives import derivatives_of

_ROUNDS = 4
_AGREEMENT = 1e-7


@dataclass(frozen=True)
class Check:
    """What `check` found.

    Attributes:
        problems: sentences, each of which begins with the method at fault and names the parameters.

    Example:
        >>> import genem
        >>> genem.Check([]).ok
        True
    """

    problems: list[str]

    @property
    def ok(self) -> bool:
        """Whether there are no problems."""
        return not self.problems

    def __repr__(self) -> str:
        return "\n".join(self.problems) or "No problems found."


def check(
    model: Model,
    data: Any,
    *,
    init: Mapping[str, Any] | ArrayLike | str | None = None,
    seed: ArrayLike = 0,
    weights: Any = None,
    labels: Any = None,
) -> Check:
    """Look for a `posterior`, `m_step` or `block_kernel` that does not follow from `log_joint`.

    It tests points scattered along the first updates from one start, since equal weights and other
    round values hide mistakes.

    Args:
        model: a model object.
        data: as in `fit`; a few hundred rows are enough.
        init: the start, as in `fit`.
        seed: an integer or a JAX key.
        weights: (n,), how often each row counts.
        labels: (n,), each row's discrete latent where it is known, and -1 where not.

    Returns:
        A `Check`.

    Raises:
        InputError: the data do not suit the model.

    Example:
        >>> import genem
        >>> model, counts = genem.models.FourCandidates(), [125, 18, 20, 34]
        >>> genem.check(model, counts)
        No problems found.
    """
    with prepare_call(model, data, weights=weights, labels=labels) as call:
        call, starts = read_starts(call, init, read_key(seed), 1, None)
        params = starts.first
        # An M-step that completes missing cells maximises another Q than that of `log_joint`.
        gaps = any(np.isnan(column).any() for column in call.table.digest.columns().values())
        completes = gaps and call.problem.model.impute is not None
        for index in range(_ROUNDS):
            params = entry(to_host(_scattered(call.problem, params)), index % 2)
            try:
                found = to_host(_examine(call.problem, params, completes))
            except InputError as error:  # a wrong name or shape
                return Check([str(error)])
            if problems := list(_problems(call.problem, params, found)):
                return Check(problems)
            params = found.successor
    return Check([])


class _Examination(NamedTuple):
    finite: Array
    posterior: dict[str, Array]
    successor: Params
    outside: dict[str, Array]  # these three are for what m_step returned
    sloping: dict[str, Array]
    lowered: Array
    kernel: dict[str, Array]


def _problems(problem: Problem, params: Params, found: _Examination) -> Iterator[str]:
    if not found.finite:
        yield "log_joint is NaN or infinite near the start. Are `constraints` and the data right?"
        return
    if faults := raised(found.posterior):
        disagrees = any("disagrees" in fault for fault in faults)
        involved = flagged(to_host(_involved(problem, params))) if disagrees else ""
        yield from (f"{fault}{f', through {involved}' if involved else ''}." for fault in faults)
        return  # Q rests on the posterior
    if names := flagged(found.outside):
        yield f"m_step returns {names} outside the constraints, or not finite."
        return
    if names := flagged(found.sloping):
        prior = " plus log_prior" if problem.model.log_prior else ""
        yield f"m_step leaves a gradient in Q{prior} for {names}, so it does not maximise it."
    if found.lowered:
        yield f"m_step lowers the likelihood{f', through {names}' if names else ''}."
    if names := flagged(found.kernel):
        yield f"block_kernel differs from the row-wise methods in {names}."


def _row_wise(problem: Problem, params: Params) -> RowWise:
    return RowWise(problem.inference(params), params, problem.rows)


@compiled()
def _scattered(problem: Problem, params: Params) -> Params:
    coordinates = problem.coordinates(params)
    q = mean_q(problem, _row_wise(problem, params))
    return nearby(coordinates, derivatives_of(q, coordinates))


@compiled(static=(2,))
def _examine(problem: Problem, params: Params, completes: bool) -> _Examination:
    model, observations = problem.model, problem.rows.total
    expectation = _row_wise(problem, params)
    closed = checked_closed_form(expectation.closed_form({}), params)
    successor, sloping, kernel = params | closed, {}, {}
    before = expectation.totals.log_likelihood + model.total_log_prior(params)
    after = _row_wise(problem, successor).totals.log_likelihood + model.total_log_prior(successor)
    if closed and not completes:
        coordinates = problem.coordinates(successor, closed)
        of_q = derivatives_of(mean_q(problem, expectation), coordinates)
        sloping = coordinates.split(~(first_order(of_q, coordinates, observations).excess <= 1))
    if model.block_kernel:
        tuned = e_step(problem, params)
        pairs = {
            "the log-likelihood": (tuned.totals.log_likelihood, expectation.totals.log_likelihood),
            "Q": (tuned.q(successor), expectation.q(successor)),
        } | {name: (tuned.closed_form({})[name], value) for name, value in closed.items()}
        if completes:
            del pairs["Q"]
        kernel = {n: ~(abs(a - b) <= _AGREEMENT * abs(b).max()) for n, (a, b) in pairs.items()}
    return _Examination(
        finite=jnp.isfinite(before),
        posterior=expectation.totals.posterior_faults(observations),
        successor=successor,
        outside=outside(model, closed, closed=True),
        sloping=sloping,
        lowered=after < before - negligible_gain(observations),
        kernel=kernel,
    )


@compiled()
def _involved(problem: Problem, params: Params) -> dict[str, Array]:
    """The parameters on which the error of the posterior depends."""
    model, rows = problem.model, problem.rows
    states = problem.inference(params).states
    coordinates = problem.coordinates(params)

    def squared_error(u: Array, x: Any) -> Array:
        at = coordinates(u)
        values = points_of(posterior_of(model, params, x)).values if states is None else states
        gaps = log_joint_at(model, at, x, values) - log_density(posterior_of(model, at, x), values)
        likely = log_density(posterior_of(model, params, x), values) > -20
        return jnp.var(jnp.where(likely, gaps, 0), where=likely)

    def of_block(block: Any) -> Array:
        slopes = jax.vmap(jax.grad(squared_error), (None, -1))(coordinates.origin, block.data)
        return block.weights @ abs(jnp.nan_to_num(slopes))

    scale = derivatives_of(mean_q(problem, _row_wise(problem, params)), coordinates).scale
    return coordinates.split(
        sum_blocks(of_block, rows._replace(steps=None), min(rows.size, 16)) * scale
        > _AGREEMENT * rows.total
    )
