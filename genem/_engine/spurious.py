"""Spurious maxima, where a state sits on a few rows that happen to lie close.

See McLachlan and Peel (2000), section 3.10. Such a run converges, and its verdict finds no fault.
"""

from typing import Any, NamedTuple

from genem._core.runtime import namespace
from genem._engine.partitions import Assignment
from genem._engine.problem import Problem
from genem._engine.search import Run
from genem._engine.status import Status

_FEW_ROWS, _CELLS_PER_PARAMETER = 20, 5  # a state with fewer is small; with half, tiny
_NARROW = 1  # by which its log-density at its own rows exceeds the average


class SmallStates(NamedTuple):
    """Of one run."""

    count: Any
    spikes: Any  # how many of them are tiny and narrow, and add less than the penalty
    penalty: Any  # twice that of a state in BIC

    @classmethod
    def of(cls, problem: Problem, run: Run, found: Assignment) -> "SmallStates":
        rows, each = problem.rows, run.verdict.free_parameters / len(found.sizes)
        few = (_CELLS_PER_PARAMETER * each / rows.width).clip(min=_FEW_ROWS)
        average = found.sizes.sum() / found.used.sum()
        small = found.used & (found.sizes < few) & (3 * found.sizes < average)
        penalty = each * namespace(each, rows.total).log(rows.total)
        narrow = -found.misfit > _NARROW * found.sizes
        # A rare cluster is no spike: without it, its rows would be outliers.
        spikes = small & (2 * found.sizes < few) & narrow & (found.loss < penalty)
        return cls(small.sum(), (not problem.model.hard) * spikes.sum(), penalty)


def may_replace(
    problem: Problem, best: Run, at_best: Assignment, new: Run, at_new: Assignment
) -> Any:
    """Whether a higher run that a long search has found is to win.

    It must add no spike, and each small state that it adds must gain its penalty.
    """
    before, after = SmallStates.of(problem, best, at_best), SmallStates.of(problem, new, at_new)
    added, gain = after.count - before.count, new.objective.value - best.objective.value
    sound = (after.spikes <= before.spikes) & ((added <= 0) | (gain > added * after.penalty))
    excused = problem.model.hard | (best.verdict.status != Status.CONVERGED)
    return excused | (sound & (new.verdict.status == Status.CONVERGED))
