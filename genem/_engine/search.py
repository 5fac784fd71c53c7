"""The best run from several starts."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import (
    entry,
    epsilon,
    namespace,
    real,
    select,
    transformed,
    zeros_like_result,
)
from genem._engine.driver import Watcher, prepare_run, run, run_each
from genem._engine.first_order import negligible_gain
from genem._engine.loop import State, begin
from genem._engine.problem import Problem
from genem._engine.status import Status
from genem._engine.step import Objective
from genem._engine.stopping import Options, make_options
from genem._engine.symmetry import Perturbations
from genem._engine.verdict import Verdict, judge

_PROBE_UPDATES = 50
_FIRST_HEAT, _HEAT = 2, 4  # starts


class Run(NamedTuple):
    start: Params
    params: Params
    objective: Objective
    history: Array
    iterations: Array
    verdict: Verdict


class Tally(NamedTuple):
    failures: Any
    histories: tuple[Any, ...]  # from every start, if eager


def prepare_search(problem: Problem, like: Params, verdict: bool = True) -> None:
    """Begin to compile for starts like this one. Any error is left for the search to raise."""
    if transformed():
        return
    with suppress(Exception):
        state = begin(like, -1)
        prepare_run(problem, state, make_options())
        if verdict:
            judge.prepare(problem, state, make_options())


def best_run(
    problem: Problem,
    starts: Params,
    options: Options,
    watchers: Sequence[Watcher] = (),
    race: bool = False,
) -> tuple[Run, Tally]:
    """The winner among `starts`, which are stacked.

    In a `race`, a run is given up once it is clear that it will not pass the best so far.
    """
    prepare_search(problem, entry(starts, 0))
    if transformed():
        return _traced(problem, starts, options, race)
    return _eager(problem, starts, options, race, watchers)


def _eager(
    problem: Problem, starts: Params, options: Options, race: bool, watchers: Sequence[Watcher]
) -> tuple[Run, Tally]:
    """The starts go in heats of fixed sizes, so the result is the same on any number of cores."""
    each = [entry(starts, index) for index in range(len(next(iter(starts.values()))))]
    ends = [0, *range(_FIRST_HEAT, len(each), _HEAT), len(each)]
    best, failures, histories, hard = None, 0, [], problem.model.hard
    for first, last in pairwise(ends):
        heat = options._replace(rival=_rival(best, race))
        for start, (state, history) in run_each(problem, each[first:last], heat, watchers):
            histories.append(history)
            status, objective = _on_host((state.status, state.point.objective))
            if best and status <= Status.MAX_ITER:
                lost = objective.value < _rival(best, race) - _margin(objective, hard)
                if lost or _ties(status, objective, best, hard):
                    continue  # which spares the verdict
            new = _on_host(_judged(problem, start, state, history, options))
            best = new if best is None or _beats(new, best, hard) else best
            failures += _trouble(new) > 0
    assert best is not None
    return best, Tally(failures, tuple(histories))


def _traced(problem: Problem, starts: Params, options: Options, race: bool) -> tuple[Run, Tally]:
    def attempt(start: Params, rival: Any) -> Run:
        return _judged(problem, start, *run(problem, start, options._replace(rival=rival)), options)

    def compete(tally: tuple[Run, Any, Any], start: Params) -> tuple[Run, Any, Any]:
        best, count, failures = tally
        new = attempt(start, jnp.where(count > 0, _rival(best, race), options.rival))
        best = select((count == 0) | _beats(new, best, problem.model.hard), new, best)
        return best, count + 1, failures + (_trouble(new) > 0)

    nobody = zeros_like_result(attempt, entry(starts, 0), options.rival)
    best, _, failures = _fold(compete, (nobody, 0, 0), starts)
    return best, Tally(failures, ())


def _rival(best: Run | None, race: bool) -> Any:
    """The objective that a run must pass."""
    nothing = np.asarray(-np.inf, real())
    if best is None or not race:
        return nothing
    return namespace(best).where(_trouble(best) == 0, best.objective.value, nothing)


def _judged(problem: Problem, start: Params, state: State, history: Any, options: Options) -> Run:
    verdict, point = judge(problem, state, options), state.point
    return Run(start, point.params, point.objective, history, state.iterations, verdict)


def with_saddle_test(problem: Problem, best: Run) -> Run:
    verdict = best.verdict
    suspect = (verdict.status == Status.CONVERGED) & verdict.perturbations.symmetric
    saddle = rises_nearby(problem, verdict.perturbations, best.objective.value, suspect)
    status = namespace(saddle, verdict).where(saddle, Status.SADDLE.value, verdict.status)
    return best._replace(verdict=verdict._replace(status=status))


def rises_nearby(
    problem: Problem, perturbations: Perturbations, objective: Any, suspect: Any
) -> Any:
    """Whether a few updates from a nudged point pass `objective`. Skipped unless `suspect`."""
    if (not transformed() and not suspect) or problem.model.hard:
        return False
    options = make_options(max_iter=_PROBE_UPDATES)
    margin = negligible_gain(problem.rows.total)

    def probe(found: Any, point: Params) -> Any:
        state, _ = run(problem, point, options, wanted=suspect & ~found)
        reached = _on_host(state.point.objective).value
        return found | (suspect & (reached > objective + 100 * margin))

    return _fold(probe, np.False_, _on_host(perturbations.points))


def _trouble(run: Run) -> Any:
    """0 for a sound run. Among degenerate ones, fewer kinds of fault are better."""
    status, faults = run.verdict.status, run.verdict.findings.faults
    kinds = sum(flags.any() * 1 for flags in faults.values())
    return (status == Status.DEGENERATE) * kinds + (status > Status.DEGENERATE) * (len(faults) + 1)


def _margin(objective: Objective, hard: bool) -> Any:
    magnitude = namespace(objective).nan_to_num(objective.magnitude, posinf=0)
    return (64 * epsilon() if hard else epsilon() ** 0.7) * magnitude


def _ties(status: Any, objective: Objective, best: Run, hard: bool) -> bool:
    """Whether a run has come to rest at the objective of one that converged."""
    if not status == best.verdict.status == Status.CONVERGED:
        return False
    return bool(abs(objective.value - best.objective.value) <= _margin(best.objective, hard))


def _beats(new: Run, best: Run, hard: bool) -> Any:
    """Runs that reach one optimum tie and the first wins, so rounding never reorders labels."""
    xp = namespace(new, best)
    margin = _margin(new.objective, hard)
    higher = new.objective.value > best.objective.value + margin
    higher |= xp.isfinite(new.objective.value) & ~xp.isfinite(best.objective.value)
    lower = new.objective.value < best.objective.value - margin
    finished = (new.verdict.status == Status.CONVERGED) & (best.verdict.status != Status.CONVERGED)
    better = higher | (finished & ~lower)
    return (_trouble(new) < _trouble(best)) | ((_trouble(new) == _trouble(best)) & better)


def _fold(function: Callable[[Any, Params], Any], value: Any, stacked: Params) -> Any:
    """A loop in Python when eager, so that it can be interrupted and its pieces are reused."""
    if transformed():
        value = jax.tree.map(jnp.asarray, value)
        return jax.lax.scan(lambda carry, one: (function(carry, one), None), value, stacked)[0]
    for index in range(len(next(iter(stacked.values())))):
        value = function(value, entry(stacked, index))
    return value


def _on_host(tree: Any) -> Any:
    return tree if transformed() else jax.device_get(tree)
