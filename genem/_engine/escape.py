"""From the best of the starts to a better optimum, by split-and-merge moves."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import count, repeat, takewhile
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import namespace, select, to_host, when, zeros_like_result
from genem._data.rows import Rows
from genem._engine.driver import Watcher
from genem._engine.moves import assign, start_from, summarise_rows, uniforms
from genem._engine.partitions import Assignment, proposed, relabels
from genem._engine.problem import Problem
from genem._engine.search import Run, challengers, margin
from genem._engine.spurious import SmallStates, may_replace
from genem._engine.status import Status
from genem._engine.stopping import Options

_TIED, _TIED_PER_OBSERVATION = 1e-3, 1e-6
# Moves in a row that may gain nothing: so many, divided by the share of starts at the best value.
_PATIENCE, _LEAST_SHARE = 18, 0.18
_MOST_STATES = 16  # and one more for each state, up to so many
_MOVES_PER_PAIR = 10  # but no more for each ordered pair of states, which matters if there are few
_OUTLIER_PATIENCE = 2  # if the starts agree and only outliers give a reason to go on
_RETURNS = 11  # to the best, after which no higher optimum is likely
_NEARLY_BACK = 1e-4  # per observation: a run that ends so near the best was on its way there
_MOVES, _MOVES_PER_STATE = 200, 6  # the most in all
_MANY_MOVES, _CALLS_IN_LONG_SEARCH = 24, 12  # from then on, compiling a move pays sooner
_DRAWN_AT_ONCE = 8  # moves


class MoveState(NamedTuple):
    found: Assignment  # at the best run
    failures: Any  # moves since the last that gained
    returns: Any  # those of them that relabelled a state, and led back to the best
    moves: Any

    def after_failure(self, is_back: Any) -> "MoveState":
        returns = self.returns + (relabels(self.failures) & is_back)
        return MoveState(self.found, self.failures + 1, returns, self.moves + 1)


def tie(problem: Problem, best: Run) -> Any:
    """How far below the `best` a run may end and yet count as having reached the same optimum."""
    rounding = margin(best.objective, problem.model.hard)
    if problem.model.hard:  # its objective has the units of the data
        return rounding + _TIED_PER_OBSERVATION * best.objective.magnitude
    simulation = 4 * best.verdict.error  # which differs between optima that mirror each other
    return rounding + simulation + _TIED + _TIED_PER_OBSERVATION * problem.rows.total


@dataclass(frozen=True)
class Escape:
    """The rules of the moves. `from_run` follows them eagerly, and `best_run` under `jit`."""

    problem: Problem
    key: Array
    share: Any = None  # of the starts that reached the best value, once that is known
    sampled: bool = False  # whether they saw only a sample
    patience_factor: float = 1  # below 1 once the moves have been tried on that sample
    unpadded: Rows | None = None  # the problem's rows, if those are mostly padding

    @property
    def agreed(self) -> Any:
        return self.share == 1

    def from_run(self, best: Run, options: Options, watchers: Sequence[Watcher]) -> Run:
        if best.verdict.status != Status.CONVERGED or (self.agreed and not self.sampled):
            return best
        state = MoveState(self._assign(best), 0, 0, 0)
        options = options._replace(prune_early=np.True_)
        while gain := self._next_gain(state, best, options, watchers):
            state, best = gain
        return best

    def has_cause(self, near: Run) -> bool:
        """Whether the starts disagreed, or some rows are outliers at this point."""
        return not self.agreed or bool(self._assign(near).outliers)

    def has_spike(self, run: Run) -> bool:
        return bool(SmallStates.of(self.problem, run, self._assign(run)).spikes)

    def begin(self, best: Run) -> MoveState:
        zero = np.zeros((), int)
        return MoveState(zeros_like_result(self._assign, best), zero, zero, zero)

    def unfinished(self, state: MoveState, best: Run, ends: Any) -> Any:
        xp, states = namespace(state, best), state.found.used.sum()
        share = self.share
        if share is None:
            share = (ends >= best.objective.value - tie(self.problem, best)).mean()
        at_best = share * (state.failures == state.moves)  # none, once a move has gained
        patience = _PATIENCE / xp.maximum(at_best, _LEAST_SHARE) + xp.minimum(states, _MOST_STATES)
        patience = xp.minimum(patience, _MOVES_PER_PAIR * states * (states - 1))
        doubts = (state.found.outliers > 0) & self.sampled
        patience = (share < 1) * self.patience_factor * patience
        patience = xp.maximum(patience, doubts * _OUTLIER_PATIENCE)
        within = (state.failures < patience) & (state.moves < _MOVES + _MOVES_PER_STATE * states)
        within &= (states > 1) & (state.returns < _RETURNS)
        return within & (best.verdict.status == Status.CONVERGED)

    def start(self, state: MoveState, best: Run) -> Params:
        rows = summarise_rows(self._compact, best.start)
        draws = uniforms(self.key, state.moves[None], rows.draws_needed)[0]
        partition = proposed(rows, state.found, draws, state.failures)
        return start_from(self._compact, best.params, best.start, *partition)

    def after(self, state: MoveState, best: Run, new: Run, better: Array, is_move: Array) -> Any:
        better &= ~is_move | self._gains(best, new)
        found = when(better, lambda: self._assign(new), state.found)
        better &= ~is_move | may_replace(self.problem, best, state.found, new, found)
        is_back = abs(new.objective.value - best.objective.value) <= self._nearly_at(best)
        state = select(is_move, state.after_failure(is_back), state)
        return select(better, MoveState(found, 0, 0, state.moves), state), better

    def _next_gain(
        self, state: MoveState, best: Run, options: Options, watchers: Sequence[Watcher]
    ) -> tuple[MoveState, Run] | None:
        """The first move that succeeds. Later ones are begun meanwhile, as most moves fail."""
        if not self.unfinished(state, best, None):
            return None
        turns = map(MoveState, repeat(state.found), count(), repeat(0), count(state.moves))
        wanted = takewhile(lambda turn: self.unfinished(turn, best, None), turns)
        starts, near = self._starts(state, wanted, best), self._nearly_at(best)
        with closing(challengers(self.problem, best, starts, options, watchers)) as runs:
            for end, new in runs:
                state = state.after_failure(abs(end.value - best.objective.value) <= near)
                if new and self._gains(best, new):
                    found = self._assign(new)
                    if may_replace(self.problem, best, state.found, new, found):
                        return MoveState(found, 0, 0, state.moves), new
                if state.returns == _RETURNS:
                    break
        return None

    def _nearly_at(self, best: Run) -> Any:
        slack = 0 if self.problem.model.hard else _NEARLY_BACK * self.problem.rows.total
        return tie(self.problem, best) + slack

    @property
    def _compact(self) -> Problem:
        """For all but the runs, whose compiled code needs the padding."""
        return self.problem._replace(rows=self.unpadded or self.problem.rows)

    def _draws(self, move: int, size: int) -> Iterator[Array]:
        """For this move and each later one."""
        for first in count(move, _DRAWN_AT_ONCE):
            yield from to_host(uniforms(self.key, first + np.arange(_DRAWN_AT_ONCE), size))

    def _starts(self, state: MoveState, turns: Iterator[MoveState], best: Run) -> Iterator[Params]:
        """As `start`, for the eager moves that follow this `state`."""
        rows, known = to_host(summarise_rows(self._compact, best.start)), (best.params, best.start)
        early = start_from.given(self._compact, *known)
        late = start_from.for_calls(_CALLS_IN_LONG_SEARCH).given(self._compact, *known)
        for turn, draws in zip(turns, self._draws(state.moves, rows.draws_needed), strict=False):
            m_step = early if turn.moves < _MANY_MOVES else late
            yield to_host(m_step(*proposed(rows, turn.found, draws, turn.failures)))

    def _gains(self, best: Run, new: Run) -> Any:
        return new.objective.value > best.objective.value + tie(self.problem, best)

    def _assign(self, run: Run) -> Assignment:
        return to_host(assign(self._compact, run.params, self.key))
