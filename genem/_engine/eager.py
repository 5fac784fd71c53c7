"""Which form of the loop an eager run takes."""

import math
from collections.abc import Callable
from functools import partial
from threading import Lock
from typing import Any

import jax

from genem._core.protocols import Params
from genem._core.runtime import to_host, transformed
from genem._engine.loop import (
    CHUNK,
    Point,
    State,
    advance,
    begin,
    run_updates,
    take_turn,
    update_trial,
)
from genem._engine.problem import Problem
from genem._engine.starts import usual_starts
from genem._engine.status import RUNNING
from genem._engine.stopping import Options, make_options

_FEW_STARTS = 2

_in_numpy = Lock()


def loop_for(problem: Problem) -> Any:
    """The loop for an eager run. If its turns are few, Python takes less time than compiling."""
    has_few_turns = problem.rows.partitioned or usual_starts(problem.snapshot) <= _FEW_STARTS
    return TurnByTurn() if has_few_turns else run_updates


def evaluated(problem: Problem, params: Params) -> Point:
    """The objective and the next update, by code that a run has traced or compiled already."""
    state, options = begin(params, -1), make_options()
    if transformed():
        return update_trial(problem, state, options)[0]
    return to_host(loop_for(problem)(problem, state, options, 1)[0].point)


def _alone(function: Callable[..., State], *arguments: Any) -> State:
    """Threads that make many small calls to NumPy at once spend their time on Python's lock."""
    arguments = jax.block_until_ready(arguments)
    with _in_numpy:
        return function(*arguments)


class TurnByTurn:
    """As `run_updates` when eager, but the loop is in Python and at most the update is compiled."""

    def __call__(
        self, problem: Problem, state: State, options: Options, turns: int
    ) -> tuple[State, Any]:
        first, rest, history = update_trial, advance, list[Any]()
        if int(state.iterations) + 1 >= CHUNK:
            first, rest = first.for_calls(math.inf), rest.for_calls(math.inf)
        while len(history) < turns and int(state.status) == RUNNING:
            state = take_turn(problem, state, options, (first, partial(_alone, rest)))
            history.append(jax.device_get(state.point.objective).value)
        return state, history

    def prepare(self, problem: Problem, state: State, options: Options, turns: int) -> None:
        update_trial.prepare(problem, state, options)
        new, _, total = update_trial.blank(problem, state, options)
        bare = state._replace(metric=None)
        advance.prepare(problem.snapshot, problem.fixed, total, bare, new, options)

    def runs_side_by_side(
        self, problem: Problem, state: State, options: Options, turns: int
    ) -> bool:
        return update_trial.runs_side_by_side(problem, state, options)
