"""The best run from several starts."""

from collections.abc import Generator, Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import (
    any_in_batch,
    entry,
    epsilon,
    namespace,
    real,
    select,
    transformed,
    zeros_like_result,
)
from genem._engine.boundary import judged
from genem._engine.driver import Watcher, run, run_each, run_on
from genem._engine.eager import loop_for
from genem._engine.loop import State, begin
from genem._engine.problem import Problem
from genem._engine.status import Status
from genem._engine.step import Objective
from genem._engine.stopping import Options, make_options
from genem._engine.verdict import Verdict, judge

_FIRST_BATCH, _BATCH = 2, 4  # starts


class Run(NamedTuple):
    start: Params
    params: Params
    objective: Objective
    history: Array
    iterations: Array
    verdict: Verdict


class Tally(NamedTuple):
    ends: Any  # the objective where each start ended; NaN if it failed or was degenerate
    histories: tuple[Any, ...] = ()  # from every start, if eager
    params: tuple[Params, ...] = ()  # where each ended, likewise


class Moves(Protocol):
    """Further starts, made from the best run, for a traced search."""

    def begin(self, best: Run) -> Any:
        """Their state, of any value."""

    def unfinished(self, state: Any, best: Run, ends: Array) -> Array: ...

    def start(self, state: Any, best: Run) -> Params: ...

    def after(self, state: Any, best: Run, new: Run, better: Array, is_move: Array) -> Any:
        """The next state, and whether the `new` run is to replace the best."""


def prepare_search(problem: Problem, like: Params, verdict: bool = True) -> None:
    """Begin to compile for starts like this one. Any error is left for the search to raise."""
    if transformed():
        return
    with suppress(Exception):
        state = begin(like, -1)
        loop_for(problem).prepare(problem, state, make_options(), 1)
        if verdict:
            judge.prepare(problem.shaped_as_whole(), state, make_options())


def best_run(
    problem: Problem,
    starts: Params,
    options: Options,
    watchers: Sequence[Watcher] = (),
    race: bool = False,
    moves: Moves | None = None,
) -> tuple[Run, Tally]:
    """The winner among `starts`, which are stacked.

    In a `race`, a run is given up once it is clear that it will not pass the best so far.
    """
    prepare_search(problem, entry(starts, 0))
    if transformed():
        return _traced(problem, starts, options, race, moves)
    return best_with(problem, None, unstacked(starts), options, watchers, race)


def unstacked(starts: Params) -> list[Params]:
    return [entry(starts, index) for index in range(len(next(iter(starts.values()))))]


def best_with(
    problem: Problem,
    best: Run | None,
    starts: Sequence[Params],
    options: Options,
    watchers: Sequence[Watcher],
    race: bool = True,
) -> tuple[Run, Tally]:
    """The `best` run, or an eager one from `starts` that beats it.

    The starts go in batches of fixed sizes, so the result is the same on any number of cores.
    """
    bounds = sorted({0, *range(0 if best else _FIRST_BATCH, len(starts), _BATCH), len(starts)})
    ends, histories, params, hard = [], [], [], problem.model.hard
    screening = options.tol if problem.is_sample else np.nan
    for first, last in pairwise(bounds):
        racing = options._replace(incumbent=_incumbent(best, race))
        for start, (state, history) in run_each(problem, starts[first:last], racing, watchers):
            histories.append(history)
            ends.append(_on_host(state.point.objective).value)
            params.append(state.point.params)
            if best and _cannot_win(state, best, _incumbent(best, race), hard, screening):
                continue
            new = _judged(problem, start, state, history, options, watchers)
            histories[-1], params[-1] = new.history, new.params
            best = new if best is None or _beats(new, best, hard) else best
            ends[-1] = np.nan if _trouble(new) else new.objective.value
    assert best is not None
    return best, Tally(np.array(ends, real()), tuple(histories), tuple(params))


def challengers(
    problem: Problem,
    best: Run,
    starts: Iterable[Params],
    options: Options,
    watchers: Sequence[Watcher],
) -> Generator[tuple[Objective, Run | None], None, None]:
    """For each start in turn, where its eager run ended; and that run, if it beats the `best`."""
    racing, hard = options._replace(incumbent=_incumbent(best, True)), problem.model.hard
    for start, (state, history) in run_each(problem, starts, racing, watchers):
        lost = _cannot_win(state, best, racing.incumbent, hard)
        new = None if lost else _judged(problem, start, state, history, options)
        yield _on_host(state.point.objective), new if new and _beats(new, best, hard) else None


def _traced(
    problem: Problem, starts: Params, options: Options, race: bool, moves: Moves | None
) -> tuple[Run, Tally]:
    """The starts and then the moves are one loop, so that the model is compiled once."""
    starts, size = jax.tree.map(jnp.asarray, starts), len(next(iter(starts.values())))

    def attempt(start: Params, incumbent: Any, prune_early: Any, wanted: Any) -> Run:
        ran = run(
            problem, start, options._replace(incumbent=incumbent, prune_early=prune_early), wanted
        )
        return _judged(problem, start, *ran, options)

    def wanted(carry: tuple[Run, Array, Array, Any]) -> Array:
        best, ends, count, state = carry
        return (count < size) | (moves.unfinished(state, best, ends) if moves else False)

    def compete(carry: tuple[Run, Array, Array, Any]) -> tuple[Run, Array, Array, Any]:
        best, ends, count, state = carry
        start, is_move, live = (
            entry(starts, jnp.minimum(count, size - 1)),
            count >= size,
            wanted(carry),
        )
        if moves:
            start = jax.lax.cond(is_move, lambda: moves.start(state, best), lambda: start)
        new = attempt(
            start, jnp.where(count > 0, _incumbent(best, race), options.incumbent), is_move, live
        )
        better = (count == 0) | (live & _beats(new, best, problem.model.hard))
        if moves:
            state, better = moves.after(state, best, new, better, is_move)
        end = jnp.where(_trouble(new) > 0, jnp.nan, new.objective.value)
        return select(better, new, best), ends.at[count].set(end, mode="drop"), count + 1, state

    blank = zeros_like_result(attempt, entry(starts, 0), options.incumbent, False, True)
    first = blank, jnp.zeros(size), jnp.zeros((), int), moves and moves.begin(blank)
    best, ends, _, _ = jax.lax.while_loop(lambda c: any_in_batch(wanted(c)), compete, first)
    return best, Tally(ends)


def _incumbent(best: Run | None, race: bool) -> Any:
    """The objective that a run must pass."""
    nothing = np.asarray(-np.inf, real())
    if best is None or not race:
        return nothing
    return namespace(best.objective).where(_trouble(best) == 0, best.objective.value, nothing)


def _judged(
    problem: Problem,
    start: Params,
    state: State,
    history: Any,
    options: Options,
    watchers: Sequence[Watcher] = (),
) -> Run:
    """An eager run that is trapped near a bound goes on from farther in, if its options allow."""
    verdict, trapped, higher = judged(problem, state, options)
    while not transformed() and trapped and _may_go_on(options, state):
        keepers = [watcher for watcher in watchers if watcher.keeps_runs]
        state, history = run_on(problem, higher, history, options, keepers)
        verdict, trapped, higher = judged(problem, state, options)
    point = state.point
    return _on_host(Run(start, point.params, point.objective, history, state.iterations, verdict))


def _may_go_on(options: Options, state: State) -> bool:
    """Plain EM is left as it is, and so is a run that met a tolerance of the user's."""
    has_updates_left = int(state.iterations) + 1 < np.asarray(options.max_iter)
    return bool(options.accelerate and np.isnan(options.tol) and has_updates_left)


def _trouble(run: Run) -> Any:
    """0 for a sound run. Among degenerate ones, fewer kinds of fault are better."""
    status, faults = run.verdict.status, run.verdict.findings.faults
    kinds = sum(flags.any() * 1 for flags in faults.values())
    return (status == Status.DEGENERATE) * kinds + run.verdict.failed * (len(faults) + 1)


def margin(objective: Objective, hard: bool) -> Any:
    """By which rounding can part two runs that reach one optimum."""
    magnitude = namespace(objective).nan_to_num(objective.magnitude, posinf=0)
    return (64 * epsilon() if hard else epsilon() ** 0.7) * magnitude


def _cannot_win(
    state: State, best: Run, incumbent: Any, hard: bool, screening: Any = np.nan
) -> bool:
    """Whether a run has lost the race, or come to rest at the objective of one that converged.

    It then needs no verdict. Runs on a sample stop early, and tie within their `screening` tol.
    """
    status, objective = _on_host((state.status, state.point.objective))
    if status > Status.MAX_ITER:
        return False
    gap = abs(objective.value - best.objective.value)
    if objective.value < incumbent - margin(objective, hard):
        return True
    if best.verdict.status <= Status.NOT_STATIONARY and gap <= screening:
        return True
    both_converged = status == best.verdict.status == Status.CONVERGED
    return bool(both_converged and gap <= margin(best.objective, hard))


def _beats(new: Run, best: Run, hard: bool) -> Any:
    """Runs that reach one optimum tie and the first wins, so rounding never reorders labels."""
    xp = namespace(new, best)
    rounding = margin(new.objective, hard)
    higher = new.objective.value > best.objective.value + rounding
    higher |= xp.isfinite(new.objective.value) & ~xp.isfinite(best.objective.value)
    lower = new.objective.value < best.objective.value - rounding
    finished = (new.verdict.status == Status.CONVERGED) & (best.verdict.status != Status.CONVERGED)
    better = higher | (finished & ~lower)
    return (_trouble(new) < _trouble(best)) | ((_trouble(new) == _trouble(best)) & better)


def _on_host(tree: Any) -> Any:
    return tree if transformed() else jax.tree.map(np.asarray, tree)
