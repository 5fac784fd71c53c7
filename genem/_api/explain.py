"""Which E-step and M-step a program gets, and why."""

from dataclasses import dataclass
from typing import Any

from genem._calls.call import prepare_call
from genem._core.errors import InputError
from genem._program.bound import BoundProgram
from genem._program.e_step import explained
from genem._program.passes import GRAM, PRODUCTS, ROW_WISE, SHARED_NODES

_PASSES = {
    PRODUCTS: "the rows enter only through sufficient statistics",
    SHARED_NODES: "fit tries one grid for all rows, and nodes for each row if that is inexact",
    GRAM: "all rows share a posterior covariance, and enter only through their moments",
}


@dataclass(frozen=True)
class Explanation:
    """How a program is fitted, as `explain` returns it. Printing it gives all of this.

    Attributes:
        e_step: for each latent, `"enumeration"`, `"elimination"`, `"gaussian"`, `"quadrature"`,
            `"importance sampling"`, `"forward-backward"`, `"kalman"` or `"laplace"`.
        m_step: for each parameter, `"closed form"` or `"gradient"`.
        reasons: for each of both, the method in words, or what stands in the way of a better one.
        data_pass: `"matrix products"`, `"shared nodes"`, `"Gram matrices"` or `"row-wise"`.
        data_pass_reason: that pass in words, or what stands in the way of a faster one.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> found = genem.explain(genem.models.Mixture(2, dist.Poisson), [0, 1, 5])
        >>> found.e_step
        {'component': 'enumeration'}
    """

    e_step: dict[str, str]
    m_step: dict[str, str]
    reasons: dict[str, str]
    data_pass: str = ROW_WISE
    data_pass_reason: str = ""

    def __repr__(self) -> str:
        lines, width = [], max(map(len, self.reasons))
        for title, methods in ("E-step", self.e_step), ("M-step", self.m_step):
            lines.append(title if methods else f"{title}: there are no latents")
            lines += [f"  {n:{width}}  {how}: {self.reasons[n]}" for n, how in methods.items()]
        return "\n".join(
            [*lines, "Pass over the data", f"  {self.data_pass}: {self.data_pass_reason}"]
        )


def explain(model: Any, data: Any) -> Explanation:
    """Say which E-step and M-step genem derives for a program, and why. Nothing is fitted.

    Args:
        model: a program, a `Mixture` or a `HiddenMarkov`.
        data: as in `fit`. Their shape and their gaps matter.

    Returns:
        An `Explanation`.

    Raises:
        InputError: the model is not a program, or has a mistake.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> found = genem.explain(genem.models.Mixture(2, dist.Poisson), [0, 1, 5])
        >>> found.m_step
        {'weights': 'closed form', 'rate': 'closed form'}
    """
    with prepare_call(model, data) as call:
        bound = call.problem.model.source
    if not isinstance(bound, BoundProgram):
        raise InputError("explain is for programs. For a hand-written model, use genem.check.")
    outline, plan = bound.analysis.outline, bound.analysis.m_step
    structure, data_pass = bound.analysis.structure, bound.analysis.data_pass
    latents = {
        latent.name: structure.explained(latent)
        if structure
        else explained(latent, bound.analysis.e_step, latent.name == outline.markov)
        for latent in outline.latents
    }
    params = {
        name: ("closed form", plan.rules[name].method)
        if name in plan.rules
        else ("gradient", plan.obstacles[name])
        for name in outline.shapes
    }
    if (
        direct := "Laplace's approximation has no Q" * bound.approximate
        or bound.analysis.without_density
    ):
        params = dict.fromkeys(params, ("gradient", f"of the likelihood itself, as {direct}"))
    if bound.by_importance_sampling:
        params = dict.fromkeys(
            params, ("gradient", "of the likelihood as importance sampling gives it")
        )
    return Explanation(
        {name: how for name, (how, _) in latents.items()},
        {name: how for name, (how, _) in params.items()},
        {name: reason for name, (_, reason) in (latents | params).items()},
        data_pass.kind,
        data_pass.obstacle or _PASSES[data_pass.kind],
    )
