"""Variances of continuous latents near 0, and other entries that EM hardly moves from a bound.

Nearly all the information on such an entry is missing, so its gradient is tiny beside the curvature
of Q, and rounding may even decide its sign. A line search on the objective itself shows whether the
entry belongs there.
"""

from typing import Any, NamedTuple

import numpy as np

from genem._core.protocols import Params
from genem._core.runtime import epsilon, namespace, real, repeated_while, to_host, when
from genem._engine.eager import evaluated
from genem._engine.first_order import negligible_gain
from genem._engine.loop import Point, State
from genem._engine.problem import Problem
from genem._engine.status import Status
from genem._engine.stopping import Options, make_options
from genem._engine.verdict import Bounds, Verdict, by_index, judge, status_of

# A step is the logarithm of the factor by which an entry's distance from its bound grows.
_TINY_STEP = 1e-6  # which changes the objective by rounding alone
_TRIAL_STEP, _LEAST_UNDONE = 0.4, 0.05  # an update undoes a smaller share of it for a slow entry
_STEPS = np.r_[0.1, 1:96:2]

_TRAPPED = (
    "the objective is higher farther from the bound, from which EM hardly moves. Give init= a "
    "value farther from it"
)


class _Lines(NamedTuple):
    """What the searches found, with a value for each packed entry."""

    waiting: Any  # whether it is slow, and has yet to be searched
    gain: Any  # the most by which the objective rose, if that is not negligible; else 0
    step: Any  # where it did
    settled: Any  # whether it never rose, and is about as high at the bound
    idle: Any  # whether it never changed


class _Walk(NamedTuple):
    """Along one entry."""

    changes: Any  # of the objective, for each of the steps; NaN if not taken
    taken: Any
    ended: Any


def judged(problem: Problem, state: State, options: Options) -> tuple[Verdict, Any, Params]:
    """The verdict; whether a point farther from a bound is higher; and that point."""
    verdict, bounds = to_host(judge(problem.shaped_as_whole(), state, options))
    if bounds is None:
        return verdict, np.False_, {}
    point, ended, total = to_host((state.point, state.status, problem.rows.total))
    at_rest = (verdict.status == Status.CONVERGED) | (verdict.status == Status.NOT_STATIONARY)
    at_rest |= verdict.status == Status.DECREASED
    search = _Search(problem, point, bounds)
    lines = search.lines(at_rest)

    rose, findings = lines.gain > 0, verdict.findings
    sloping = point.here.holding((bounds.sloping & ~lines.settled) | rose).params
    idle = point.here.holding(lines.idle).params
    findings = findings._replace(
        sloping=findings.sloping | {name: sloping[name].any() for name in bounds.names},
        idle=findings.idle | {n: findings.idle[n] | by_index(idle[n]) for n in bounds.names},
        cautions=findings.cautions | {_TRAPPED: rose.any()},
    )
    status = status_of(findings, ended, options, total)
    failed = verdict.failed & (status > Status.DEGENERATE)
    verdict = verdict._replace(status=status, findings=findings, failed=failed)
    return verdict, rose.any(), search.highest(lines)


def way_in(problem: Problem, state: State) -> Params:
    """For an eager run that is under way: a higher point farther from a bound, or nothing."""
    arguments = problem._replace(direct=None).shaped_as_whole(), state, make_options()
    if not (bounds := judge.shapes(*arguments)[1] and to_host(judge(*arguments)[1])):
        return {}
    search = _Search(problem, to_host(state.point), bounds)
    lines = search.lines(True)
    return search.highest(lines) if lines.gain.any() else {}


class _Search(NamedTuple):
    problem: Problem
    point: Point
    bounds: Bounds

    @property
    def negligible(self) -> Any:
        return 100 * negligible_gain(to_host(self.problem.rows.total))

    def lines(self, wanted: Any) -> _Lines:
        """Each slow entry is searched with the others held."""
        xp, here = namespace(self.point, wanted), self.point.here.vector
        never = xp.zeros(len(here), bool)
        slow = when(wanted, self._slow_entries, never)
        noise = when(slow.any(), lambda: self._noise(slow), xp.zeros((), real()))
        start = _Lines(slow, xp.zeros_like(here), xp.zeros_like(here), never, never)
        return repeated_while(lambda s: s.waiting.any(), lambda s: self._next(s, noise), start)

    def highest(self, lines: _Lines) -> Params:
        best = namespace(lines).arange(len(lines.gain)) == lines.gain.argmax()
        return self.point.here.holding(self._moved(best * lines.step)).params

    def _moved(self, steps: Any) -> Any:
        here, (nearer, room, *_) = self.point.here.vector, self.bounds
        xp = namespace(here, steps)
        with np.errstate(all="ignore"):
            farther = nearer + xp.clip((here - nearer) * xp.exp(steps), -room, room)
        return xp.where((steps > 0) & (room > 0), farther, here).astype(real())

    def _at(self, steps: Any) -> Point:
        return evaluated(self.problem, self.point.here.holding(self._moved(steps)).params)

    def _change(self, steps: Any) -> Any:
        return self._at(steps).objective.value - self.point.objective.value

    def _slow_entries(self) -> Any:
        here, trial = self.point.here.vector, self._at(_TRIAL_STEP)
        with np.errstate(all="ignore"):
            undone = (trial.here.vector - trial.successor.vector) / (trial.here.vector - here)
        return (trial.here.vector != here) & ~(undone > _LEAST_UNDONE)

    def _noise(self, slow: Any) -> Any:
        """The objective's rounding error, which a tiny variance can make far larger than usual."""
        usual = epsilon() * self.point.objective.magnitude
        return usual + abs(self._change(slow * _TINY_STEP))

    def _next(self, lines: _Lines, noise: Any) -> _Lines:
        xp = namespace(lines)
        own = xp.arange(len(lines.waiting)) == lines.waiting.argmax()
        changes = self._walk(own, noise)
        known = xp.where(xp.isfinite(changes), changes, -xp.inf)
        rose = known.max() > self.negligible + 2 * noise
        found = _Lines(
            waiting=False,
            gain=xp.where(rose, known.max(), 0),
            step=xp.asarray(_STEPS, real())[known.argmax()],
            settled=~rose & (abs(changes[0]) < _STEPS[0] * self.negligible),
            idle=(abs(changes) < self.negligible).all(),
        )
        return _Lines(*(xp.where(own, new, old) for new, old in zip(found, lines, strict=True)))

    def _walk(self, own: Any, noise: Any) -> Any:
        """The changes at longer and longer steps, until they are clear and no longer speed up."""
        xp = namespace(own, noise)
        steps, places = xp.asarray(_STEPS, real()), xp.arange(len(_STEPS))

        def onward(walk: _Walk) -> _Walk:
            change = self._change(own * steps[walk.taken])
            before, last = xp.append(xp.zeros(2, real()), walk.changes)[walk.taken + xp.arange(2)]
            slows = (abs(change) > 10 * noise) & (change - last < xp.maximum(last - before, 0))
            ended = slows | ~xp.isfinite(change) | (walk.taken == places[-1])
            return _Walk(
                xp.where(places == walk.taken, change, walk.changes), walk.taken + 1, ended
            )

        start = _Walk(xp.full_like(steps, xp.nan), places[0], np.False_)
        return repeated_while(lambda walk: ~walk.ended, onward, start).changes
