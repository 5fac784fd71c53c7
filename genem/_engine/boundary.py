"""Variances of continuous latents near 0, and other values that EM hardly moves from a bound.

Nearly all the information on such a value is missing, so its gradient is tiny beside the curvature
of Q, and rounding may even decide its sign. A line search on the objective itself shows whether the
value belongs there.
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
from genem._engine.verdict import Verdict, by_index, judge, status_of
from genem._parameters.rays import EntryRays, Rays

_TINY_STEP = 1e-6  # which changes the objective by rounding alone
_TRIAL_STEP, _LEAST_UNDONE = 0.4, 0.05  # along a slow ray, an update undoes a smaller share of it
_STEPS = np.r_[0.1, 1:96:2]

_TRAPPED = (
    "the objective is higher farther from the bound, from which EM hardly moves. Give init= a "
    "value farther from it"
)


class _Lines(NamedTuple):
    """What the searches found, with a value for each packed entry."""

    waiting: Any  # whether its ray is slow, and has yet to be searched
    gain: Any  # the most by which the objective rose, if that is not negligible; else 0
    step: Any  # where it did
    settled: Any  # whether it never rose, and is about as high at the bound
    idle: Any  # whether it never changed


class _Walk(NamedTuple):
    """Along one ray."""

    changes: Any  # of the objective, for each of the steps; NaN if not taken
    taken: Any
    ended: Any


def judged(problem: Problem, state: State, options: Options) -> tuple[Verdict, Any, Params]:
    """The verdict; whether a point farther from a bound is higher; and that point."""
    verdict, rays, slopes = to_host(judge(problem.shaped_as_whole(), state, options))
    if not rays:
        return verdict, np.False_, {}
    point, ended, total = to_host((state.point, state.status, problem.rows.total))
    at_rest = (verdict.status == Status.CONVERGED) | (verdict.status == Status.NOT_STATIONARY)
    lines, higher = _Search(problem, point, rays).run(
        at_rest | (verdict.status == Status.DECREASED)
    )

    rose, settled, idle = (
        point.here.holding(flags).params for flags in (lines.gain > 0, lines.settled, lines.idle)
    )
    findings, trapped = verdict.findings, lines.gain.any()
    sloping, without_effect = dict(findings.sloping), dict(findings.idle)
    for name, own in rays.items():
        if isinstance(own, EntryRays):  # whose entries are the coordinates
            sloping[name] = (slopes[name] & ~settled[name]).any()
            without_effect[name] |= by_index(idle[name])
        sloping[name] |= rose[name].any()
    cautions = findings.cautions | {_TRAPPED: trapped}
    findings = findings._replace(sloping=sloping, idle=without_effect, cautions=cautions)
    status = status_of(findings, ended, options, total)
    failed = verdict.failed & (status > Status.DEGENERATE)
    return verdict._replace(status=status, findings=findings, failed=failed), trapped, higher


def way_in(problem: Problem, state: State) -> Params:
    """For an eager run that is under way: a higher point farther from a bound, or nothing."""
    arguments = problem._replace(direct=None).shaped_as_whole(), state, make_options()
    if not judge.shapes(*arguments)[1]:
        return {}
    lines, higher = _Search(problem, *to_host((state.point, judge(*arguments)[1]))).run(True)
    return higher if lines.gain.any() else {}


class _Search(NamedTuple):
    """Along each slow ray, with all else held."""

    problem: Problem
    point: Point
    rays: dict[str, Rays]

    @np.errstate(all="ignore")
    def run(self, wanted: Any) -> tuple[_Lines, Params]:
        """With the highest point found. It costs nothing unless `wanted`."""
        xp, size = namespace(self.point, wanted), len(self.point.here.vector)
        never, zeros = xp.zeros(size, bool), xp.zeros(size, real())
        rays, slow = when(wanted, self._slow_rays, (self.rays, never))
        search = self._replace(rays=rays)
        noise = when(slow.any(), lambda: search._noise(slow), zeros[0])
        lines = repeated_while(
            lambda lines: lines.waiting.any(),
            lambda lines: search._next(lines, noise),
            _Lines(slow, zeros, zeros, never, never),
        )
        return lines, search._moved(lines.step * (xp.arange(size) == lines.gain.argmax()))

    def _moved(self, steps: Any) -> Params:
        own = self.point.here.holding(steps).params
        moved = {name: rays.moved(own[name]).astype(real()) for name, rays in self.rays.items()}
        return self.point.params | moved

    def _change(self, steps: Any) -> Any:
        there = evaluated(self.problem, self._moved(steps))
        return there.objective.value - self.point.objective.value

    def _slow_rays(self) -> tuple[dict[str, Rays], Any]:
        xp = namespace(self.point)
        trial = self._moved(xp.full_like(self.point.here.vector, _TRIAL_STEP))
        successor, rays = evaluated(self.problem, trial).successor.params, dict(self.rays)
        shares = {name: xp.ones_like(value) for name, value in successor.items()}
        for name in rays:
            rays[name], shares[name] = rays[name].undone(_TRIAL_STEP, successor[name])
        return rays, ~(xp.concatenate([own.ravel() for own in shares.values()]) > _LEAST_UNDONE)

    def _noise(self, slow: Any) -> Any:
        """The objective's rounding error, which a tiny variance can make far larger than usual."""
        usual = epsilon() * self.point.objective.magnitude
        return usual + abs(self._change(slow * _TINY_STEP))

    def _next(self, lines: _Lines, noise: Any) -> _Lines:
        xp, negligible = namespace(lines), 100 * negligible_gain(to_host(self.problem.rows.total))
        own = xp.arange(len(lines.waiting)) == lines.waiting.argmax()
        changes = self._walk(own, noise)
        known = xp.where(xp.isfinite(changes), changes, -xp.inf)
        rose = known.max() > negligible + 2 * noise
        found = _Lines(
            waiting=False,
            gain=xp.where(rose, known.max(), 0),
            step=xp.asarray(_STEPS, real())[known.argmax()],
            settled=~rose & (abs(changes[0]) < float(_STEPS[0]) * negligible),
            idle=(abs(changes) < negligible).all(),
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
            changes = xp.where(places == walk.taken, change, walk.changes)
            ended = slows | ~xp.isfinite(change) | (walk.taken == places[-1])
            return _Walk(changes, walk.taken + 1, ended)

        start = _Walk(xp.full_like(steps, xp.nan), places[0], np.False_)
        return repeated_while(lambda walk: ~walk.ended, onward, start).changes
