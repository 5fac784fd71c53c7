"""A run of the loop: whole under `jit`, and else in chunks, between which Python has its say."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from threading import Event
from typing import Any, Protocol

import numpy as np

from genem._core.protocols import Params
from genem._core.runtime import real, select, to_host, transformed
from genem._core.threads import in_order
from genem._engine.boundary import way_in
from genem._engine.eager import loop_for
from genem._engine.first_order import negligible_gain
from genem._engine.loop import CHUNK, State, begin, ended, run_updates
from genem._engine.problem import Problem
from genem._engine.reversal import Reversal
from genem._engine.status import RUNNING, Status
from genem._engine.stopping import Options, make_options
from genem._inference.choice import may_stall

_PROBE_UPDATES = 50
_SETTLING_UPDATES = 5
_ATTENTION = 0.25  # seconds in a chunk, so that Ctrl-C is heard
_FEW_NUMBERS = 2**18  # to be read in the first chunk


class Watcher(Protocol):
    # If so it follows the runs of the starts on all the rows, one after another, and no others.
    keeps_runs: bool

    def begin(self, start: Params) -> tuple[Params, np.ndarray] | None:
        """Where an earlier run from this start had come to, with its history; if known."""

    def see(self, params: Params, history: np.ndarray) -> None: ...


def run(
    problem: Problem,
    start: Params,
    options: Options,
    wanted: Any = True,
    watchers: Sequence[Watcher] = (),
    abandoned: Callable[[], bool] = lambda: False,
) -> tuple[State, Any]:
    """The last state, and the objective after each update. A run not `wanted` costs nothing."""
    if transformed():
        state, turns = begin(start, -1), int(np.asarray(options.max_iter)) + 1
        state = select(wanted, state, ended(state, Status.MAX_ITER))
        return run_updates(problem, state, options, turns, turns)
    earlier = next(filter(None, [watcher.begin(start) for watcher in watchers]), None)
    start, history = (earlier[0], earlier[1][:-1]) if earlier else (start, np.zeros(0, real()))
    return run_on(problem, start, history, options, watchers, abandoned)


def run_on(
    problem: Problem,
    start: Params,
    history: np.ndarray,
    options: Options,
    watchers: Sequence[Watcher],
    abandoned: Callable[[], bool] = lambda: False,
) -> tuple[State, Any]:
    """An eager run that has the `history` behind it."""
    numbers = problem.rows.size * problem.rows.width
    turns = 1 if _one_at_a_time(problem, watchers) else max(_FEW_NUMBERS // numbers, 1)
    state, loop = begin(start, len(history) - 1), loop_for(problem)
    while int(state.status) == RUNNING and not abandoned():
        is_slow = len(history) >= CHUNK and options.accelerate
        if is_slow and (remedy := _remedy(problem, start, state, len(history))):
            (problem, params), history = remedy, history[:-1]
            state = begin(params, len(history) - 1)
        began, done = time.perf_counter(), len(history)
        turns = min(turns, CHUNK - done % CHUNK)
        state, chunk = loop(problem, state, options, turns)
        history = np.append(history, np.asarray(chunk)[: int(state.iterations) + 1 - done])
        for watcher in watchers:
            watcher.see(state.point.params, history)
        if not problem.rows.partitioned:
            turns = max(int(turns * _ATTENTION / (time.perf_counter() - began)), 1)
    return state, history


def _remedy(
    problem: Problem, start: Params, state: State, updates: int
) -> tuple[Problem, Params] | None:
    """For a slow run: a higher point, with other signs or off a bound; or else Newton's method."""
    point = state.point
    if updates % CHUNK == 0 and (reversal := reversal_of(problem, start, point.params)).suspect:
        rose, higher = probe(problem, reversal.params, to_host(point.objective).value)
        if rose:
            return problem, higher
    if updates % CHUNK == 0 and (higher := way_in(problem, state)):
        return problem, higher
    if problem.direct is None and may_stall(problem.model):
        return problem._replace(direct=()), to_host(point.params)
    return None


def probe(problem: Problem, start: Params, level: Any, wanted: Any = True) -> tuple[Any, Params]:
    """Whether a few updates raise the objective above this `level`, and where they end."""
    end = run(problem, start, make_options(max_iter=_PROBE_UPDATES), wanted)[0].point
    params, objective = to_host((end.params, end.objective))
    return wanted & (objective.value > level + 100 * negligible_gain(problem.rows.total)), params


def reversal_of(problem: Problem, start: Params, end: Params) -> Reversal:
    """Anything is large beside a start at 0, so an eager suspect is checked a few updates on."""
    start, end = to_host((start, end))
    reversal = Reversal.of(problem, start, end)
    if transformed() or not reversal.suspect:
        return reversal
    early, _ = run(problem, start, make_options(max_iter=_SETTLING_UPDATES))
    return Reversal.of(problem, to_host(early.point.params), end)


def run_each(
    problem: Problem, starts: Iterable[Params], options: Options, watchers: Sequence[Watcher]
) -> Iterator[tuple[Params, tuple[State, Any]]]:
    """Eager runs, each with its start. They share the cores, unless one run can use them all.

    The next starts are read while the runs go on.
    """
    first = next(starts := iter(starts))
    starts, alone = chain([first], starts), _one_at_a_time(problem, watchers)
    if alone or not loop_for(problem).runs_side_by_side(problem, begin(first, -1), options, 1):
        yield from ((start, run(problem, start, options, watchers=watchers)) for start in starts)
        return
    over = Event()
    try:
        yield from in_order(lambda s: run(problem, s, options, True, watchers, over.is_set), starts)
    finally:
        over.set()


def _one_at_a_time(problem: Problem, watchers: Sequence[Watcher]) -> bool:
    """Whether the runs take turns, and each reports its start at once."""
    return bool(problem.rows.partitioned) or any(watcher.keeps_runs for watcher in watchers)
