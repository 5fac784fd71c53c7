"""Points that are no maximum although their gradient vanishes. Short runs from others show it.

One kind is a saddle: see symmetry.py. The other is a limit at infinity. In `a * (x - b)`, a slope
with the wrong sign cannot pass through 0, and shrinks as `b` grows until rounding hides the
gradient. The maximum lies where both have the other sign.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from genem._core.protocols import Params
from genem._core.runtime import entry, namespace, to_host, transformed
from genem._engine.driver import run
from genem._engine.first_order import negligible_gain
from genem._engine.problem import Problem
from genem._engine.search import Run
from genem._engine.status import Status
from genem._engine.stopping import make_options
from genem._parameters.coordinates import constraint_of

_UPDATES = 50
_FAR = 1e3  # the factor by which an entry has shrunk or grown
_WRONG_SIGN = (
    "one parameter grows without bound as another vanishes, and the objective is higher where both "
    "have the opposite sign. Give init= those signs"
)


class Reversal(NamedTuple):
    suspect: Any  # whether some real entry has all but vanished, while another grew as much
    grown: dict[str, Any]  # by parameter
    params: Params  # where those entries have the size of the start, and the opposite sign

    @classmethod
    def of(cls, problem: Problem, start: Params, end: Params) -> "Reversal":
        xp, model = namespace(start, end), problem.model
        reals = [name for name in end if constraint_of(model, name) is constraints.real]
        shrunk = {name: _FAR * abs(end[name]) < abs(start[name]) for name in reals}
        grown = {name: abs(end[name]) > _FAR * abs(start[name]) for name in reals}
        opposite = {
            n: xp.where(shrunk[n] | grown[n], -xp.sign(end[n]) * abs(start[n]), end[n])
            for n in reals
        }
        shrunk, grown = jax.tree.map(xp.any, (shrunk, grown))
        some = (xp.array([False, *flags.values()]).any() for flags in (shrunk, grown))
        return cls(xp.logical_and(*some), grown, end | opposite)


def probed(problem: Problem, best: Run, start: Params) -> Run:
    """With the status that the probes find. The `start` gives each parameter's usual size."""
    verdict, reversal = best.verdict, Reversal.of(problem, start, best.params)
    xp, (symmetric, nudged) = namespace(reversal, verdict), verdict.perturbations
    points = {
        name: xp.append(both, reversal.params[name][None], 0) for name, both in nudged.items()
    }
    converged = verdict.status == Status.CONVERGED
    wanted = [converged & suspect for suspect in (symmetric, symmetric, reversal.suspect)]
    rose = rises_from(problem, points, wanted, best.objective.value)
    saddle, limit, findings = rose[:2].any(), rose[2], verdict.findings
    sloping = {n: s | (limit & reversal.grown.get(n, False)) for n, s in findings.sloping.items()}
    findings = findings._replace(sloping=sloping, cautions=findings.cautions | {_WRONG_SIGN: limit})
    status = xp.where(limit, Status.NOT_STATIONARY.value, verdict.status)
    status = xp.where(saddle, Status.SADDLE.value, status)
    return best._replace(verdict=verdict._replace(status=status, findings=findings))


def rises_from(problem: Problem, points: Params, wanted: Sequence[Any], objective: Any) -> Any:
    """A flag for each of the stacked `points`: the first whose few updates pass `objective`.

    Those that are not `wanted` cost nothing.
    """
    options, flags = make_options(max_iter=_UPDATES), np.zeros(len(wanted), bool)
    if problem.model.hard:
        return flags

    def rises(point: Params, is_wanted: Any) -> Any:
        reached = to_host(run(problem, point, options, is_wanted)[0].point.objective).value
        return is_wanted & (reached > objective + 100 * negligible_gain(problem.rows.total))

    def onward(found: Any, pair: tuple[Params, Any]) -> tuple[Any, Any]:
        rose = rises(pair[0], pair[1] & ~found)
        return found | rose, rose

    if transformed():
        return jax.lax.scan(onward, jnp.array(False), (points, jnp.array(wanted)))[1]
    for index in np.flatnonzero(wanted):
        flags[index] = not flags.any() and rises(entry(to_host(points), index), np.True_)
    return flags
