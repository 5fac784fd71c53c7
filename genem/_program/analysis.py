"""All that is worked out about a program before it is fitted."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from genem._inference.finite import MOST_JOINT_STATES
from genem._inference.hermite import DEFAULT_NODES
from genem._parameters.read import require_usable_constraints
from genem._program.curves import curve_parameters
from genem._program.discovery import (
    Inputs,
    discover,
    inputs_of,
    may_overrun,
    require_indices_inside,
)
from genem._program.e_step import EStep, Rule, plan_e_step
from genem._program.elimination import plan_elimination
from genem._program.nesting import plan_nesting
from genem._program.outline import Outline, Runner
from genem._program.passes import ROW_WISE, Pass, plan_pass
from genem._program.plan import MStep, plan_m_step
from genem._program.state_space import observes_normals, without_density
from genem._program.structure import Structure, apart


@dataclass(frozen=True, eq=False)
class Analysis:
    outline: Outline
    inputs: Inputs
    e_step: EStep
    m_step: MStep
    loose: MStep  # an approximate M-step, for starts
    collapsed: MStep | None  # likewise, with the normal latents at their prior means
    data_pass: Pass
    without_density: str | None  # why a continuous chain has no Q, if it has none
    structure: Structure | None  # if the latents are not integrated all at once
    observes_normals: bool  # whether this is a continuous chain with only normal observations
    may_overrun: bool  # whether some row could give an index or an integer that is too large
    curve: list[str]  # the parameters that shape a nonlinear regression, if there is one

    @property
    def fitted_sites(self) -> list[str]:
        """Those whose distribution has parameters."""
        reaching = self.inputs.distribution
        return [site for site in reaching if reaching[site] & self.outline.shapes.keys()]

    def sites_reached_by(self, names: Collection[str] | None) -> list[str]:
        """The terms of `log_joint` that one of these parameters enters; or all, for None."""
        sites = [*self.outline.sites("latent"), *self.outline.sites("observed")]
        return [s for s in sites if names is None or not self.inputs.of(s).isdisjoint(names)]


def analyse(function: Callable[[Any], Any], row: Any, missing: bool, rule: Rule) -> Analysis:
    outline = discover(function, row, missing)
    require_usable_constraints(outline, outline.shapes)
    runner = Runner(function, outline)
    inputs = inputs_of(runner)
    structure, e_step = _plan(runner, inputs, rule)
    runner = Runner(function, outline := structure.outline if structure else outline)
    require_indices_inside(runner)
    if structure:
        data_pass = Pass(ROW_WISE, "each row has its own sums over the latents", (), (), ())
    else:
        data_pass = plan_pass(runner, inputs, e_step, rule.nodes)
    exact_chain = outline.state_space and not (e_step.obstacle or structure)
    m_step = plan_m_step(runner, inputs)
    return Analysis(
        outline,
        inputs,
        e_step,
        m_step,
        plan_m_step(runner, inputs, loosely=True),
        plan_m_step(runner, inputs, loosely=True, collapsed=True) if outline.continuous else None,
        data_pass,
        without_density(runner) if exact_chain else None,
        structure,
        bool(exact_chain) and observes_normals(runner),
        may_overrun(runner),
        curve_parameters(
            runner, inputs, outline.shapes.keys() - m_step.rules.keys(), not e_step.obstacle
        ),
    )


def _plan(runner: Runner, inputs: Inputs, rule: Rule) -> tuple[Structure | None, EStep]:
    outline = runner.outline
    if outline.members:
        nesting = plan_nesting(runner, inputs, rule)
        return nesting, nesting.of_member
    if math.prod(latent.count for latent in outline.discrete) > MOST_JOINT_STATES:
        return plan_elimination(outline, inputs), EStep((), None, 0)
    found = apart(runner, inputs, rule) if outline.dimensions > max(DEFAULT_NODES) else None
    if found and (numerical := [plan for _, plan in found.parts if plan.obstacle]):
        return found, numerical[0]
    return None, plan_e_step(runner, inputs, rule)
