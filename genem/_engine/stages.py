"""The search for the best optimum, in stages.

Starts race (Biernacki, Celeux and Govaert, 2003). On large data they do so on a sample, more are
drawn if they disagree, and the winner meets all the rows. Split-and-merge moves come last.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import entry, namespace, select, stack, to_host, transformed
from genem._data.rows import Rows
from genem._engine import rowwise
from genem._engine.driver import Watcher, reversal_of
from genem._engine.escape import Escape, tie
from genem._engine.moves import MOST_STATES
from genem._engine.probes import probed
from genem._engine.problem import Problem
from genem._engine.search import (
    Run,
    Tally,
    best_run,
    best_with,
    prepare_search,
    unstacked,
)
from genem._engine.starts import with_zeros_of
from genem._engine.status import Status
from genem._engine.stopping import Options, make_options

_SCREENING_UPDATES = 100
_SCREENING_TOL = 1e-5  # per observation
_MORE_STARTS, _MOST_STARTS, _ENOUGH_AT_BEST, _NEARLY_ALL = 10, 30, 5, 0.9
_MOST_REFITTED, _SAMPLING_NOISE = 3, 0.005  # at most so many, within this share of the objective
_WORST_SHARE = 16  # one row in so many of a sample is among those that fit worst

_brief = ContextVar("brief", default=False)


class Outcome(NamedTuple):
    best: Run
    shortfalls: Any  # how far below it each start ended: 0 for a tie, and NaN for a failure
    histories: tuple[Any, ...]


class EagerSupport(NamedTuple):
    """What only an eager search has."""

    watchers: Sequence[Watcher] = ()
    draw: Callable[[range], Params] | None = None  # more starts, for a sample
    excerpt: Callable[[], Rows] | None = None  # a sample, which is at hand

    @property
    def sample_watchers(self) -> list[Watcher]:
        return [watcher for watcher in self.watchers if not watcher.keeps_runs]


class _Moved(NamedTuple):
    starts: list[Params]  # one for all the rows, if moves on a sample found a better optimum
    tried: bool  # False if there was no cause for moves, or no sound optimum to move from


@contextmanager
def briefly() -> Iterator[None]:
    """Within this, an eager search ends with its first starts."""
    token = _brief.set(True)
    try:
        yield
    finally:
        _brief.reset(token)


def search(
    problem: Problem,
    starts: Params,
    sample: Rows | None,
    options: Options,
    key: Array,
    max_iter: int,
    race: bool,
    varied: bool,
    support: EagerSupport = EagerSupport(),  # noqa: B008
) -> Outcome:
    """The search goes on from the `starts` only if they are `varied`: drawn, and not given."""
    options, first = options._replace(max_iter=np.int32(max_iter)), entry(starts, 0)
    prepare_search(problem, first)
    extends = varied and (transformed() or not _brief.get()) and _has_few_states(problem, first)
    support = support if extends else EagerSupport(support.watchers)
    escape = Escape(problem, key) if extends else None
    if sample is None:
        best, tally = best_run(problem, starts, options, support.watchers, race, escape)
        if escape and not transformed() and not problem.rows.partitioned:
            best, tally = _without_spike(escape, unstacked(starts), best, tally, options, support)
        ends, histories = _levelled(tally.ends, best, tie(problem, best)), tally.histories
        escape = escape and replace(escape, share=(ends == best.objective.value).mean())
        if support.excerpt and escape and problem.rows.partitioned and not escape.agreed:
            found = _moved_on(support.excerpt(), escape, best, support).starts
            best, _ = best_with(problem, best, found, options, support.watchers)
    else:
        best, ends, escape = _through_sample(
            problem, sample, starts, options, race, escape, support
        )
        histories = ()
    if escape and not transformed() and not problem.rows.partitioned:
        best = escape.from_run(best, options, support.sample_watchers)
    reversal = reversal_of(problem, first, best.params)
    while varied and not transformed() and reversal.suspect:
        new, _ = best_with(problem, best, [reversal.params], options, support.sample_watchers)
        if new is best:
            break
        best, reversal = new, reversal_of(problem, first, new.params)
    with np.errstate(invalid="ignore"):
        shortfalls = best.objective.value - _levelled(ends, best, tie(problem, best))
    return Outcome(probed(problem, best, reversal), shortfalls, histories)


def _levelled(ends: Any, best: Run, tolerance: Any) -> Any:
    """Those that tie with the `best` get just its value."""
    value = best.objective.value
    return namespace(ends, value).where(ends >= value - tolerance, value, ends)


def _through_sample(
    problem: Problem,
    sample: Rows,
    starts: Params,
    options: Options,
    race: bool,
    escape: Escape | None,
    support: EagerSupport,
) -> tuple[Run, Any, Escape | None]:
    """The best run on all the rows, and an estimate of where each start would have ended there."""
    small, tol = problem.on_sample(sample), _SCREENING_TOL * sample.total
    quick = make_options(tol=tol, max_iter=_SCREENING_UPDATES)
    winner, tally = best_run(small, starts, quick, support.sample_watchers, race)
    tolerance = tie(small, winner) + 10 * tol * (not problem.model.hard)
    winner, tally = _with_more(small, winner, tally, quick, support, tolerance)
    ends, value = _levelled(tally.ends, winner, tolerance), winner.objective.value
    # Among many rows moves are dear, and one start that ends far below is no reason for them.
    is_one_off = (ends < _lowest_contender(winner)).sum() == 1
    escape = escape and replace(
        escape, share=((ends == value).sum() + is_one_off) / len(ends), sampled=True
    )
    sound = winner.verdict.status < Status.DEGENERATE
    start = select(sound, with_zeros_of(problem, winner.params, winner.start), winner.start)
    if transformed():
        best, last = best_run(problem, stack(start), options, (), race, escape)
        return best, ends - value + last.ends[0], escape

    refitted, ties = [start], [ends == value]
    if escape and not escape.agreed:
        others, ties = _runners_up(ends, winner, tolerance)
        refitted += [with_zeros_of(problem, to_host(tally.params[i]), winner.start) for i in others]
    moved, near = list[Params](), winner._replace(params=start)
    if escape and problem.rows.partitioned and (sample.steps is None or not escape.agreed):
        rows = sample if sample.steps else _with_worst_rows(problem, start, sample)
        moved = _moved_on(rows, escape, near, support).starts
    elif escape and support.excerpt and not (problem.rows.partitioned or escape.agreed):
        moved, tried = _moved_on(sample, replace(escape, unpadded=support.excerpt()), near, support)
        if tried:
            factor = _rows_with_weight(sample) / _rows_with_weight(problem.rows)
            escape = replace(escape, patience_factor=factor)
    best, last = best_with(problem, None, moved or refitted, options, support.watchers, race)
    if moved:
        best, last = best_with(problem, best, refitted, options, support.watchers, race)
    if sound and best.verdict.status == Status.DEGENERATE:
        # A state that has a few rows in the sample is too narrow for its other rows.
        best, _ = best_with(problem, best, [winner.start], options, support.watchers, race)
    ends = ends - value + (last.ends[0] if np.isfinite(last.ends[0]) else best.objective.value)
    return best, np.select(ties, last.ends, ends), escape


def _rows_with_weight(rows: Rows) -> int:
    return sum(int(np.count_nonzero(bucket.weights)) for bucket in rows.buckets)


def _lowest_contender(winner: Run) -> Any:
    """The objective on a sample down to which a run might yet win on all the rows."""
    return winner.objective.value - _SAMPLING_NOISE * abs(winner.objective.magnitude)


def _runners_up(ends: np.ndarray, winner: Run, tolerance: Any) -> tuple[list[int], list[Any]]:
    """Starts at other optima, which a sample may have ranked too low.

    Also which starts tie with the winner, and with each of those.
    """
    value, chosen = winner.objective.value, list[int]()
    ties = [ends == value]
    for index in np.argsort(-ends):
        close = ends[index] > _lowest_contender(winner)
        if close and len(ties) < _MOST_REFITTED and not np.any(ties, 0)[index]:
            chosen.append(index)
            ties.append(abs(ends - ends[index]) <= tolerance)
    return chosen, ties


def _has_few_states(problem: Problem, params: Params) -> bool:
    try:
        states = rowwise.states.shapes(problem, params)
    except Exception:  # the search raises it again
        return False
    return states is not None and states.ndim == 1 and 1 < len(states) <= MOST_STATES


def _without_spike(
    escape: Escape,
    starts: list[Params],
    best: Run,
    tally: Tally,
    options: Options,
    support: EagerSupport,
) -> tuple[Run, Tally]:
    """The best run that has no spike, unless half of the starts end at one or fail."""
    problem, run, ends = escape.problem, best, tally.ends
    while run.verdict.status == Status.CONVERGED:
        lower = np.flatnonzero(ends < run.objective.value - tie(problem, run))
        is_rare = 2 * len(lower) > len(ends)
        if (run is not best or is_rare) and not escape.has_spike(run):
            return run, tally._replace(ends=ends)
        if not is_rare:
            break
        others = [starts[index] for index in lower]  # which may have given up the race
        run, again = best_with(problem, None, others, options, support.sample_watchers)
        ends = np.full_like(ends, np.nan)
        ends[lower] = again.ends
    return best, tally


def _with_more(
    problem: Problem,
    best: Run,
    tally: Tally,
    options: Options,
    support: EagerSupport,
    tolerance: Any,
) -> tuple[Run, Tally]:
    """More starts on a sample, until several have reached the best value."""
    while support.draw and (count := len(tally.ends)) < _MOST_STARTS:
        hits, status = (tally.ends >= best.objective.value - tolerance).sum(), best.verdict.status
        settled = hits >= _NEARLY_ALL * count or (hits >= _ENOUGH_AT_BEST and count > _MORE_STARTS)
        if settled or status > Status.NOT_STATIONARY:
            break
        starts = unstacked(support.draw(range(count, count + _MORE_STARTS)))
        best, new = best_with(problem, best, starts, options, support.sample_watchers)
        more = tally.histories + new.histories, tally.params + new.params
        tally = Tally(np.append(tally.ends, new.ends), *more)
    return best, tally


def _moved_on(sample: Rows, escape: Escape, near: Run, support: EagerSupport) -> _Moved:
    """Moves on the `sample`, from its optimum `near` this run."""
    escape = replace(escape, problem=escape.problem.on_sample(sample))
    if not escape.has_cause(near):
        return _Moved([], tried=False)
    options = make_options(max_iter=10 * _SCREENING_UPDATES)
    start = with_zeros_of(escape.problem, near.params, near.start)
    here, _ = best_with(escape.problem, None, [start], options, support.sample_watchers)
    if here.verdict.status != Status.CONVERGED:
        return _Moved([], tried=False)
    there = escape.from_run(here, options, support.sample_watchers)
    starts = [] if there is here else [with_zeros_of(escape.problem, there.params, near.start)]
    return _Moved(starts, tried=True)


def _with_worst_rows(problem: Problem, params: Params, sample: Rows) -> Rows:
    """Some rows of the sample give way to the worst of all, which have their own weights."""
    assert problem.rows.partitioned is not None
    sample = jax.tree.map(np.array, sample)
    places = np.flatnonzero(sample.weights)[::_WORST_SHARE]
    worst = problem.rows.partitioned.parts.lowest(
        rowwise.scores.of_part(problem, params), len(places)
    )
    total, places = sample.weights.sum(), places[: worst.size]
    sample.weights[places] = 0
    sample.weights[:] *= max(total - worst.weights.sum(), total / 2) / sample.weights.sum()
    for into, values in zip(jax.tree.leaves(sample), jax.tree.leaves(worst), strict=True):
        into[places] = values
    return jax.device_put(sample)
