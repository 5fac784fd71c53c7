"""`fit`: read the input, search from the starts, report."""

import numbers
import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from genem._api.result import Result
from genem._calls.call import Call, prepare_call, read_key
from genem._calls.report import notes
from genem._calls.starting import read_starts
from genem._calls.watching import watching
from genem._core.compiled import compiled
from genem._core.errors import InputError, warn
from genem._core.protocols import Model, Params, require_model
from genem._core.runtime import (
    not_differentiable,
    to_host,
    traced,
    transformed,
)
from genem._core.threads import single_threaded_blas
from genem._data.frames import Framed, framed
from genem._data.identifiers import warn_of_ids
from genem._data.processes import failing_together
from genem._engine.implicit import with_implicit_jvp
from genem._engine.problem import Problem
from genem._engine.search import Run
from genem._engine.stages import EagerSupport, Outcome, search
from genem._engine.status import Status
from genem._engine.stopping import RULES, make_options
from genem._parameters.read import read_fixed, require_inside

_MOST_FOR_ONE_THREAD = 512  # numbers in a row: with more, matrices may be large enough to share


def fit(
    model: Model,
    data: Any,
    *,
    init: Mapping[str, Any] | ArrayLike | list[int] | str | None = None,
    seed: ArrayLike = 0,
    restarts: int | None = None,
    weights: Any = None,
    labels: Any = None,
    fixed: Mapping[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    accelerate: bool = True,
    stop: str = "optimum",
    tol: float | None = None,
    max_iter: int = 10_000,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Maximise the likelihood, times the model's prior if it has one, by EM.

    Each update maximises Q(θ | θ₀) = Σᵢ E[log p(xᵢ, z | θ) | xᵢ, θ₀] (Dempster, Laird and Rubin,
    1977). At the end, automatic differentiation checks that the gradient vanishes.

    Args:
        model: a program, or an object with `log_joint` and `posterior`; see `Model`.
        data: an array with a row for each observation, a dict of columns, a data frame, a memory
            map, a SciPy sparse matrix, or `Batches`.
        init: a dict of parameters, completed if partial; a state for each row; or the name of one
            of the model's strategies. By default, the model's `init`.
        seed: an integer or a JAX key; the only source of randomness.
        restarts: the number of starts, each run to its end on all the data. By default there is a
            search: ten starts, and if they reach different optima, split-and-merge moves.
            A whole dict or a partition in `init` is one start.
        weights: frequencies: weight 3 equals three copies of the row, and weight 0 no row.
        labels: the discrete latent of each row where it is known, and -1 where not.
        fixed: parameter name to values that are held. NaN entries stay free.
        optimizer: an optax optimiser for the parameters without a closed form. By default they get
            a Newton step on Q (Lange, 1995); BFGS without `accelerate`; or past 128, L-BFGS.
        accelerate: whether to extrapolate by Anderson mixing, and to take partial M-steps.
        stop: `"optimum"` stops when the gain still to come is estimated below `tol`; `"absolute"`
            and `"relative"`, when one update's change in the objective is.
        tol: for the total objective, not per observation. By default it suits the rule and the
            precision. 0 runs exactly `max_iter` updates.
        max_iter: the most updates from one start.
        dtype: float32 or float64. By default float64, or inside `jit` or `vmap` the caller's.
        progress: whether to show a bar. By default, in a terminal or notebook once a fit is slow.
        checkpoint: a file that the fit keeps up to date, and resumes from if it exists.
        mesh: devices that share the rows. Under `jax.distributed`, each process passes its own.

    Returns:
        A `Result`, with the estimates in `params` and the outcome in `status` and `message`.

    Raises:
        InputError: the input cannot be used.

    Warns:
        FitWarning: the fit did not converge, or its message has a note such as a Heywood case.
            Inside `jit` or `vmap`, read `Result.status`.

    Example:
        >>> import genem
        >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
        >>> print(result.status, round(result.log_likelihood, 2))
        converged -1130.26
    """
    with failing_together(mesh):
        _require_options(restarts, stop, tol, max_iter)
        require_model(model)
        data = framed(model, data)
    data = data._replace(declared=True) if isinstance(data, Framed) else data  # by this fit
    given = {"weights": weights, "labels": labels, "optimizer": optimizer, "mesh": mesh}
    with prepare_call(model, data, dtype=dtype, params=init, **given) as call, ExitStack() as scope:
        digest = call.table.digest
        if call.problem.model.validate and not traced((digest.data, digest.weights)):
            with call.table.numbering():
                call.problem.model.validate(digest.counted())
        if (
            getattr(model, "uses_every_column", False)
            and isinstance(data, Framed)
            and digest is call.table
        ):
            warn_of_ids(data.schema, digest.data)
        live = call.problem  # the search runs on constants, and only its optimum has derivatives
        call, init, held, tol = _constant(call), _constant(init), _constant(fixed), _constant(tol)
        cheaper = [] if transformed() or checkpoint is not None else call.cheaper_models()
        models, key = [*cheaper, call.problem.snapshot], read_key(seed)
        call = call.with_model(models[0]).with_fewer_rows()
        if call.problem.rows.width <= _MOST_FOR_ONE_THREAD:
            scope.enter_context(single_threaded_blas())
        call, starts = read_starts(call, init, key, restarts, held)
        options = make_options(accelerate, RULES.index(stop), np.nan if tol is None else tol)
        problem = call.problem._replace(rows=call.searched_rows())
        with watching(call, starts, (init, key), progress, checkpoint) as (watchers, starts):
            support = EagerSupport(watchers, starts.draw, lambda: call.table.excerpt().rows())
            find = _traced_search if transformed() else partial(search, support=support)
            plan = int(max_iter), restarts is None, starts.draw is not None
            for tried in models:
                call, problem = call.with_model(tried), problem._replace(snapshot=tried)
                found = find(problem, starts.values, starts.sample, options, key, *plan)
                if tried is models[-1] or found.best.verdict.status <= Status.SADDLE:
                    break
        best, shortfalls = found.best, found.shortfalls
        failures = (shortfalls != shortfalls).sum()
        # On a sample, a state collapses on the few rows that it has of a rare cluster.
        most_failed = (2 * failures > len(shortfalls)) & (starts.sample is None)
        live = live._replace(fixed=call.problem.fixed)
        if transformed():
            live = live._replace(fixed=_moving(call, fixed, starts.first))
            best = _differentiable(live, best)
        loose = (tol is not None or stop != RULES[0]) and bool(call.problem.model.steps_are_derived)
        best = _with_cautions(best, most_failed, loose)
        result = Result(
            **to_host(_fields(best, live, len(shortfalls), failures)),
            _shortfalls=to_host(shortfalls),
            _model=live.snapshot,
            _schema=data.schema if isinstance(data, Framed) else None,
            histories=found.histories,
            _mesh=mesh,
            _restarts=restarts,
            _data=None if transformed() else (data, labels, weights),
        )
        if not transformed():
            _report(call, result, asked_to_stop=tol == 0)
        return result


@compiled(static=(5, 6, 7))
def _traced_search(*arguments: Any) -> Outcome:
    return not_differentiable(
        search(*arguments), "A fit, by a number that the model's class reads,"
    )


def _constant(value: Any) -> Any:
    if isinstance(value, Call) and transformed():
        table = value.whole
        data, weights = _constant((table.data, table.weights))
        return Call(_constant(value.problem), replace(table, data=data, weights=weights))
    if not traced(value):
        return value
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if traced(leaf) else leaf, value)


def _moving(call: Call, fixed: Any, params: Params) -> Params:
    """The call's fixed values, with the derivatives of those that were given."""
    held = dict(call.problem.fixed)
    given = read_fixed(call.problem.model, fixed, {name: v.shape for name, v in params.items()})
    return held | {n: jnp.where(jnp.isnan(v), held[n], v) for n, v in given.items() if traced(v)}


@compiled()
def _differentiable(problem: Problem, best: Run) -> Run:
    optimum = best.params, best.objective.log_likelihood, best.objective.log_prior
    params, total, prior = with_implicit_jvp(
        problem, optimum, best.verdict.status == Status.CONVERGED
    )
    reached = jnp.arange(len(best.history)) >= best.iterations
    return best._replace(
        params=params,
        objective=best.objective._replace(log_likelihood=total, log_prior=prior),
        history=jnp.where(reached, total + prior, best.history),
    )


def _with_cautions(best: Run, most_failed: Any, own_tolerance: bool) -> Run:
    status, findings = best.verdict.status, best.verdict.findings
    cautions = findings.cautions | {
        "most of the starts collapsed or failed, so this may be a poor local optimum. Try more "
        "restarts, fewer components, or a prior": most_failed & (status < Status.DEGENERATE),
        "the tol or stop that you chose may have ended the fit early": own_tolerance
        & (status == Status.NOT_STATIONARY),
    }
    return best._replace(
        verdict=best.verdict._replace(findings=findings._replace(cautions=cautions))
    )


def _fields(best: Run, problem: Problem, starts: int, failures: Any) -> dict[str, Any]:
    return {
        "params": best.params,
        "log_likelihood": best.objective.log_likelihood,
        "log_prior": best.objective.log_prior,
        "history": best.history,
        "iterations": best.iterations,
        "free_parameters": best.verdict.free_parameters,
        "observations": problem.rows.total,
        "starts": starts,
        "failed_starts": failures,
        "log_likelihood_error": best.verdict.error,
        "_fixed": problem.fixed,
        "_status": best.verdict.status,
        "_findings": best.verdict.findings,
    }


def _report(call: Call, result: Result, asked_to_stop: bool) -> None:
    if not np.isfinite(result.history[0]) and all(
        np.isfinite(v).all() for v in result.params.values()
    ):
        require_inside(call.problem.snapshot, result.params, "The start", closed=True)
        call.require_possible_rows(result.params, result.history[0], "at the start")
    expected = result.converged or (asked_to_stop and result.status == Status.MAX_ITER)
    if not expected or notes(result.status, result._findings):
        warn(result.message)


def _require_options(restarts: Any, stop: Any, tol: Any, max_iter: Any) -> None:
    if stop not in RULES:
        raise InputError(f"stop must be one of {RULES}, not {stop!r}.")
    number = np.ndim(tol) == 0 and (traced(tol) or np.asarray(tol).dtype.kind in "iuf")
    if tol is not None and not (number and (traced(tol) or tol >= 0)):
        raise InputError(f"tol must be a number, 0 or more, not {tol!r}.")
    for name, value, least in ("restarts", restarts, 1), ("max_iter", max_iter, 0):
        if value is None and name == "restarts":
            continue
        if not isinstance(value, numbers.Integral) or not least <= int(value) < 2**31 - 1:
            raise InputError(f"{name} must be a Python integer, {least} or more, not {value!r}.")
