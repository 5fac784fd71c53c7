"""Points that are no maximum although their gradient vanishes. Short runs from others show it.

One kind is a saddle, and the other a limit at infinity: see symmetry.py and reversal.py.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from genem._core.protocols import Params
from genem._core.runtime import entry, namespace, to_host, transformed
from genem._engine.driver import probe
from genem._engine.problem import Problem
from genem._engine.reversal import Reversal
from genem._engine.search import Run
from genem._engine.status import Status

_WRONG_SIGN = (
    "one parameter grows without bound as another vanishes, and the objective is higher where both "
    "have the opposite sign. Give init= those signs"
)


def probed(problem: Problem, best: Run, reversal: Reversal) -> Run:
    """With the status that the probes find."""
    verdict = best.verdict
    xp = namespace(reversal, verdict)
    with np.errstate(all="ignore"):
        symmetric, nudged = verdict.perturbations.breaking(problem.model, best.params)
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
    flags = np.zeros(len(wanted), bool)
    if problem.model.hard:
        return flags

    def onward(found: Any, pair: tuple[Params, Any]) -> tuple[Any, Any]:
        rose = probe(problem, pair[0], objective, pair[1] & ~found)[0]
        return found | rose, rose

    if transformed():
        return jax.lax.scan(onward, jnp.array(False), (points, jnp.array(wanted)))[1]
    for index in np.flatnonzero(wanted):
        point = entry(to_host(points), index)
        flags[index] = not flags.any() and probe(problem, point, objective)[0]
    return flags
