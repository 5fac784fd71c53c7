"""All that is worked out about a program before it is fitted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from genem._parameters.read import require_usable_constraints
from genem._program.discovery import Inputs, discover, inputs_of, require_indices_inside
from genem._program.e_step import EStep, plan_e_step
from genem._program.outline import Outline, Runner
from genem._program.passes import Pass, plan_pass
from genem._program.plan import MStep, plan_m_step
from genem._program.state_space import without_density


@dataclass(frozen=True)
class Analysis:
    outline: Outline
    inputs: Inputs
    e_step: EStep
    m_step: MStep
    loose: MStep  # these two are for starts
    collapsed: MStep | None
    data_pass: Pass
    without_density: str | None  # why a continuous chain has no Q, if it has none

    @property
    def fitted_sites(self) -> list[str]:
        """Those whose distribution has parameters."""
        reaching = self.inputs.distribution
        return [site for site in reaching if reaching[site] & self.outline.shapes.keys()]


def analyse(function: Callable[[Any], Any], row: Any, missing: bool, nodes: int | None) -> Analysis:
    outline = discover(function, row, missing)
    require_usable_constraints(outline, outline.shapes)
    runner = Runner(function, outline)
    inputs = inputs_of(runner)
    e_step = plan_e_step(runner, inputs, nodes)
    require_indices_inside(runner)
    return Analysis(
        outline,
        inputs,
        e_step,
        plan_m_step(runner, inputs),
        plan_m_step(runner, inputs, loosely=True),
        plan_m_step(runner, inputs, loosely=True, collapsed=True) if outline.continuous else None,
        plan_pass(runner, inputs, e_step, nodes),
        without_density(runner) if outline.state_space and not e_step.obstacle else None,
    )
