"""EM from one start. Each turn of the loop is one update, so the update is compiled once.

With acceleration, there are leaps to extrapolated points, for as long as they climb, and then a
landing, one update further. Only a landing can be kept, since only the M-step knows all the
constraints. If the objective there is lower, the plain sequence resumes where it was.
"""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._compiled import compiled
from genem._engine import stopping
from genem._engine.acceleration import Flight, Memory, extrapolate
from genem._engine.problem import Problem
from genem._engine.status import RUNNING, Status
from genem._engine.step import Height, update
from genem._engine.stopping import Options, Progress
from genem._model import Params, is_hard, is_tuned
from genem._parameters.coordinates import pulled_inside
from genem._runtime import epsilon, in_any_lane, real, select, transformed

_START, _PLAIN, _LEAP, _LANDING = range(4)
_MOST_LEAPS = 12  # before a landing
_PATIENCE = 100  # updates without a gain above rounding, or a tiny value that grows
_CHUNK = 256  # most updates between returns to Python in an eager fit
_ATTENTION = 0.25  # and seconds
_FEW_NUMBERS, _FEW_PARAMETERS = 1024, 24


class State(NamedTuple):
    params: Params  # the last point accepted
    height: Height  # there
    successor: Params  # one update on
    trial: Params  # the next point to evaluate
    phase: Array
    iterations: Array
    status: Array
    progress: Progress
    memory: Memory
    flight: Flight
    record: Array  # the objective when it last rose by more than rounding
    record_time: Array


class Watcher(Protocol):
    def begin(self, start: Params) -> tuple[Params, np.ndarray] | None:
        """Where an earlier run from this start had come to, with its history; if known."""

    def see(self, params: Params, history: np.ndarray) -> None: ...


def run(
    problem: Problem,
    start: Params,
    options: Options,
    wanted: Any = True,
    watchers: Sequence[Watcher] = (),
) -> tuple[State, Any]:
    """The last state, and the objective after each update. A lane not `wanted` costs nothing."""
    if transformed():
        state, turns = begin(start, -1), int(np.asarray(options.max_iter)) + 1
        state = select(wanted, state, _ended(state, Status.MAX_ITER))
        return _advance(problem, state, options, turns, turns)
    earlier = next(filter(None, [watcher.begin(start) for watcher in watchers]), None)
    start, history = (earlier[0], earlier[1][:-1]) if earlier else (start, np.zeros(0, real()))
    state, turns = begin(start, len(history) - 1), 1
    while int(state.status) == RUNNING:
        began, done = time.perf_counter(), len(history)
        turns = min(turns, _CHUNK - done % _CHUNK)
        state, chunk = _advancer(problem, state, done)(problem, state, options, turns, _CHUNK)
        history = np.append(history, np.asarray(chunk)[: int(state.iterations) + 1 - done])
        for watcher in watchers:
            watcher.see(state.params, history)
        if not problem.rows.elsewhere:
            turns = max(int(turns * _ATTENTION / (time.perf_counter() - began)), 1)
    return state, history


def prepare_run(problem: Problem, state: State, options: Options) -> None:
    _advancer(problem, state, 0).prepare(problem, state, options, 1, _CHUNK)


def _advancer(problem: Problem, state: State, done: int) -> Any:
    """A kernel on few numbers is over before an optimised one is compiled, unless it runs long."""
    rows = problem.rows
    brief = done < _CHUNK and not rows.elsewhere and rows.size * rows.width <= _FEW_NUMBERS
    brief &= state.memory.points.shape[1] <= _FEW_PARAMETERS
    return _advance_briefly if brief and is_tuned(problem.model) else _advance


@compiled()
def begin(start: Params, iterations: int) -> State:
    zero, one, count = jnp.zeros(()), jnp.ones(()), partial(jnp.full, (), dtype=int)
    return State(
        params=start,
        height=Height(zero, zero, zero),
        successor=start,
        trial=start,
        phase=count(_START),
        iterations=count(iterations),
        status=count(RUNNING),
        progress=Progress(zero, zero, count(0)),
        memory=Memory.of(start),
        flight=Flight(zero, start, count(0), one, 4 * one, one),
        record=zero - jnp.inf,
        record_time=count(iterations + 1),
    )


def _take_turns(
    problem: Problem, state: State, options: Options, turns: int, room: int
) -> tuple[State, Array]:
    """At most `turns`, with `room` in the history for that many or more."""

    def unfinished(carry: tuple[State, Array, int]) -> Array:
        state, _, turn = carry
        return in_any_lane(state.status == RUNNING) & (turn < turns)

    def take_turn(carry: tuple[State, Array, int]) -> tuple[State, Array, int]:
        state, history, turn = carry
        state = select(state.status == RUNNING, _turn(problem, state, options), state)
        return state, history.at[turn].set(state.height.objective), turn + 1

    state, history, taken = jax.lax.while_loop(unfinished, take_turn, (state, jnp.zeros(room), 0))
    return state, jnp.where(jnp.arange(room) < taken, history, state.height.objective)


_advance = compiled(static=(4,), hot=True)(_take_turns)
_advance_briefly = compiled(static=(4,))(_take_turns)


def _turn(problem: Problem, state: State, options: Options) -> State:
    height, successor, _ = update(problem, state.trial)
    memory = select(
        jnp.isfinite(height.objective), state.memory.adding(state.trial, successor), state.memory
    )
    state = state._replace(iterations=state.iterations + 1, memory=memory)
    arrived = state._replace(params=state.trial, height=height, successor=successor)
    arrived = _towards(arrived, successor, _PLAIN)
    finite, noise = jnp.isfinite(height.objective), 4 * epsilon() * state.height.magnitude
    level = jnp.maximum(state.height.objective, state.record)

    started = select(finite, arrived, _ended(arrived, Status.NON_FINITE))

    flight = select(state.phase == _PLAIN, state.flight, state.flight.rewarded())
    trial, length = extrapolate(memory, state.trial, flight.limit)
    trial = pulled_inside(problem.model, trial, successor, problem.fixed)
    may_leap = options.accelerate & (length > 0.05) & (state.iterations + 2 <= options.max_iter)
    may_leap &= not is_hard(problem.model)
    blur = epsilon() ** (2 / 3) * state.height.magnitude
    worthwhile = jnp.maximum(blur, stopping.tolerance(options, height, problem.rows.total))

    def leaping(state: State, leaps: Array) -> State:
        onward = flight._replace(top=height.objective, runway=successor, leaps=leaps, length=length)
        return _towards(state, trial, _LEAP)._replace(flight=onward)

    first = jnp.ones_like(flight.leaps)
    plain = _after_plain_update(problem, state, arrived, options)
    plain = select(may_leap & (plain.progress.streak == 0), leaping(plain, first), plain)
    plain = select(height.objective < level - blur, _ended(state, Status.DECREASED), plain)
    plain = select(finite, plain, _ended(state, Status.NON_FINITE))

    checked = state._replace(flight=state.flight.checked())
    missed = _towards(checked, state.successor, _PLAIN)
    # A first leap that fell gets its landing all the same, which often mends it.
    leapt = select(finite, _towards(state, successor, _LANDING), missed)
    overshot = (flight.leaps > 1) & ~(height.objective >= flight.top - noise)
    leapt = select(overshot, _towards(checked, flight.runway, _LANDING), leapt)
    climbed = finite & (height.objective > flight.top + worthwhile) & (flight.leaps < _MOST_LEAPS)
    leapt = select(climbed & may_leap, leaping(state, flight.leaps + 1), leapt)

    landed = arrived._replace(flight=flight)
    again = may_leap & (flight.length > 0) & (height.objective > level + worthwhile)
    landed = select(again, leaping(landed, first), landed)
    landed = select(finite & (height.objective >= level - noise), landed, missed)
    outcomes = started, plain, leapt, landed
    phase = state.phase.astype(jnp.int32)

    def in_this_phase(*leaves: Array) -> Array:
        return jax.lax.select_n(phase, *leaves) if len(set(map(id, leaves))) > 1 else leaves[0]

    state = jax.tree.map(in_this_phase, *outcomes)
    return _within_limits(state, options)


def _after_plain_update(problem: Problem, old: State, new: State, options: Options) -> State:
    """Stop, or carry on."""
    stride = stopping.measure((old.params, new.params, new.successor))
    hard = is_hard(problem.model)  # hard EM comes to an exact stop, and needs no tolerance
    heights, scale = (old.height, new.height), 0 if hard else problem.rows.total
    progress = stopping.advance(old.progress, heights, stride, old.flight.longest, options, scale)
    record_time = jnp.where(stride.leaving, new.iterations, new.record_time)
    new = new._replace(progress=progress, record_time=record_time)
    return select(progress.finished, _ended(new, Status.CONVERGED), new)


def _within_limits(state: State, options: Options) -> State:
    rose = state.height.objective > state.record + 16 * epsilon() * state.height.magnitude
    marked = state._replace(record=state.height.objective, record_time=state.iterations)
    state = select(rose, marked, state)
    stalled = (state.iterations - state.record_time >= _PATIENCE) & (options.tol != 0)
    limit = jnp.where(state.iterations >= options.max_iter, Status.MAX_ITER.value, RUNNING)
    limit = jnp.where(stalled, Status.CONVERGED.value, limit)
    return state._replace(status=jnp.where(state.status == RUNNING, limit, state.status))


def _towards(state: State, trial: Params, phase: int) -> State:
    return state._replace(trial=trial, phase=jnp.full_like(state.phase, phase))


def _ended(state: State, status: Status) -> State:
    return state._replace(status=jnp.full_like(state.status, status.value))
