"""EM from one start. Each turn of the loop is one update, so the update is compiled once.

With acceleration, there are leaps to extrapolated points, for as long as they climb, and then a
landing, one update further. Only a landing can be kept, since only the M-step knows all the
constraints. If the objective there is lower, the plain sequence resumes where it was.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.compiled import compiled
from genem._core.protocols import Params, has_kernel, is_hard
from genem._core.runtime import any_in_batch, epsilon, select
from genem._engine import stopping
from genem._engine.acceleration import ExtrapolationState, Memory, extrapolate
from genem._engine.problem import Problem
from genem._engine.status import RUNNING, Status
from genem._engine.step import Objective, update
from genem._engine.stopping import Options, Progress
from genem._parameters.coordinates import pulled_inside

_START, _PLAIN, _LEAP, _LANDING = range(4)
_MOST_LEAPS = 12  # before a landing
_PATIENCE = 100  # updates without a gain above rounding, or a tiny value that grows
CHUNK = 256  # most turns in one call of an eager fit
_FEW_NUMBERS, _FEW_PARAMETERS = 1024, 24


class State(NamedTuple):
    params: Params  # the last point accepted
    height: Objective  # there
    successor: Params  # one update on
    trial: Params  # the next point to evaluate
    phase: Array
    iterations: Array
    status: Array
    progress: Progress
    memory: Memory
    flight: ExtrapolationState
    record: Array  # the objective when it last rose by more than rounding
    record_time: Array

    @property
    def size(self) -> int:
        return sum(value.size for value in self.params.values())


@compiled()
def begin(start: Params, iterations: int) -> State:
    zero, one, count = jnp.zeros(()), jnp.ones(()), partial(jnp.full, (), dtype=int)
    return State(
        params=start,
        height=Objective(zero, zero, zero),
        successor=start,
        trial=start,
        phase=count(_START),
        iterations=count(iterations),
        status=count(RUNNING),
        progress=Progress(zero, zero, count(0)),
        memory=Memory.of(start),
        flight=ExtrapolationState(zero, start, count(0), one, 4 * one, one),
        record=zero - jnp.inf,
        record_time=count(iterations + 1),
    )


def _is_little_work(problem: Problem, state: State, *_: Any) -> bool:
    """The first turns of a kernel on few numbers."""
    rows = problem.rows
    few = rows.size * rows.width <= _FEW_NUMBERS and state.size <= _FEW_PARAMETERS
    early = int(state.iterations) + 1 < CHUNK
    return few and early and not rows.partitioned and has_kernel(problem.model)


@compiled(static=(4,), hot=True, skip_optimisation=_is_little_work)
def run_updates(
    problem: Problem, state: State, options: Options, turns: int, room: int
) -> tuple[State, Array]:
    """At most `turns`, with `room` in the history for that many or more."""

    def unfinished(carry: tuple[State, Array, int]) -> Array:
        state, _, turn = carry
        return any_in_batch(state.status == RUNNING) & (turn < turns)

    def take_turn(carry: tuple[State, Array, int]) -> tuple[State, Array, int]:
        state, history, turn = carry
        state = select(state.status == RUNNING, _turn(problem, state, options), state)
        return state, history.at[turn].set(state.height.objective), turn + 1

    state, history, taken = jax.lax.while_loop(unfinished, take_turn, (state, jnp.zeros(room), 0))
    return state, jnp.where(jnp.arange(room) < taken, history, state.height.objective)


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

    started = select(finite, arrived, ended(arrived, Status.NON_FINITE))

    flight = select(state.phase == _PLAIN, state.flight, state.flight.rewarded())
    trial, length = extrapolate(memory, state.trial, flight.limit)
    trial = pulled_inside(problem.model, trial, successor, problem.fixed)
    may_leap = options.accelerate & (length > 0.05) & (state.iterations + 2 <= options.max_iter)
    may_leap &= not is_hard(problem.model)
    blur = epsilon() ** (2 / 3) * state.height.magnitude
    worthwhile = jnp.maximum(blur, stopping.tolerance(options, height, problem.rows.total))

    def leaping(state: State, leaps: Array) -> State:
        onward = flight._replace(
            top=height.objective, fallback_params=successor, leaps=leaps, length=length
        )
        return _towards(state, trial, _LEAP)._replace(flight=onward)

    first = jnp.ones_like(flight.leaps)
    plain = _after_plain_update(problem, state, arrived, options)
    plain = select(may_leap & (plain.progress.streak == 0), leaping(plain, first), plain)
    plain = select(height.objective < level - blur, ended(state, Status.DECREASED), plain)
    plain = select(finite, plain, ended(state, Status.NON_FINITE))

    checked = state._replace(flight=state.flight.checked())
    missed = _towards(checked, state.successor, _PLAIN)
    # A first leap that fell gets its landing all the same, which often mends it.
    leapt = select(finite, _towards(state, successor, _LANDING), missed)
    overshot = (flight.leaps > 1) & ~(height.objective >= flight.top - noise)
    leapt = select(overshot, _towards(checked, flight.fallback_params, _LANDING), leapt)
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
    return select(progress.finished, ended(new, Status.CONVERGED), new)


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


def ended(state: State, status: Status) -> State:
    return state._replace(status=jnp.full_like(state.status, status.value))
