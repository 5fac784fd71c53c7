"""Which pass over the data a program gets: proved from what each part of each site depends on."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
from numpyro import distributions as dist

from genem._core.interpreter import dependencies, indices
from genem._core.runtime import without_running
from genem._data.groups import MEMBER
from genem._program import exponential
from genem._program.discovery import Inputs, example_arguments
from genem._program.e_step import EStep, obstacle_to_normality
from genem._program.families import REGISTERED
from genem._program.forms import with_forms
from genem._program.outline import Outline, Runner
from genem._program.sites import Site

PRODUCTS, SHARED_NODES, GRAM, ROW_WISE = (
    "matrix products",
    "shared nodes",
    "Gram matrices",
    "row-wise",
)

_MOST_STATES = 1024
_MOST_POINTS = 8192  # states x shared nodes
_DENSER = 4  # times as many nodes in the second grid, which is for steep items
GRID_RADIUS = 6.5  # of the shared nodes, in standard deviations of the prior


@dataclass(frozen=True)
class Pass:
    kind: str
    obstacle: str | None  # to any but the row-wise one
    constant: tuple[str, ...]  # the sites that no column reaches
    exponential: tuple[str, ...]  # those whose natural parameters no column reaches
    normal: tuple[tuple[str, ...], ...]  # likewise, in groups that share a covariance matrix
    spacings: tuple[float, ...] = ()  # of the shared nodes, in the order in which a fit tries them
    quadratic: bool = False  # whether the log-likelihood of a row is a quadratic in its cells


def plan_pass(runner: Runner, inputs: Inputs, e_step: EStep, nodes: int | None) -> Pass:
    """`nodes` is the number that the program itself asks for."""
    outline = runner.outline
    if outline.state_space:
        reason = "the smoother gives each step its own posterior"
        return Pass(ROW_WISE, reason, (), (), (), (), not e_step.obstacle and _is_quadratic(runner))
    ours = outline.shapes.keys() | {latent.name for latent in outline.latents}
    sites = without_running(lambda: runner.tape(*example_arguments(outline)[0]).sites)
    sites = {name: site for name, site in sites.items() if site.role != "prior"}
    constant = [n for n in sites if inputs.distribution[n] | inputs.value[n] <= ours]
    parts = _exponential_parts(runner, [name for name in sites if name not in constant])

    found: dict[str, list[str]] = {"exponential": [], "diagonal": [], "dense": []}
    # Only the row-wise pass checks that such an index is within its array.
    obstacles = [f"{column} is used as an index" for column in sorted(_indices(runner) - ours)]
    for name in (name for name in sites if name not in constant):
        site = sites[name]
        arguments, value = parts.get(name, (inputs.distribution[name], inputs.value[name]))
        if columns := arguments - ours:
            obstacles.append(f"the distribution of {name!r} depends on {min(columns)}")
        elif unknowns := value & ours:
            obstacles.append(f"the value or support of {name!r} depends on {min(unknowns)!r}")
        elif name in parts:
            found["exponential"].append(name)
        elif site.family in (dist.Normal, dist.LogNormal):
            found["diagonal"].append(name)
        elif site.family is not dist.MultivariateNormal:
            obstacles.append(f"{name!r} is a {site.family.__name__}, with no sufficient statistics")
        elif outline.missing or site.value.ndim > 1:
            obstacles.append(f"{name!r} is a MultivariateNormal that is batched or may have gaps")
        else:
            found["dense"].append(name)
    normal = [tuple(found["diagonal"])] * bool(found["diagonal"]) + [(n,) for n in found["dense"]]

    items = sum(sites[name].value.size for name in found["exponential"])
    plan = Pass(
        kind=SHARED_NODES if e_step.obstacle else GRAM if outline.continuous else PRODUCTS,
        obstacle=None,
        constant=tuple(constant),
        exponential=tuple(found["exponential"]),
        normal=tuple(normal),
        spacings=_spacings(outline, items) if e_step.obstacle else (),
    )
    obstacle = next(iter(obstacles), None) or _obstacle_in_latents(runner, plan, sites, nodes)
    if obstacle:
        return replace(plan, kind=ROW_WISE, obstacle=obstacle, spacings=())
    one_factor_model = plan.kind == GRAM and not outline.discrete
    return replace(plan, quadratic=one_factor_model and _values_are_linear(runner))


def _spacings(outline: Outline, items: int) -> tuple[float, ...]:
    """A posterior narrows with the root of the number of items."""
    dimensions = outline.dimensions
    first = min(0.25, math.sqrt(dimensions / max(items, 1)))
    points = len(outline.states) * (2 * GRID_RADIUS / first) ** dimensions
    return (first, first / _DENSER ** (1 / dimensions)) if points <= _MOST_POINTS else ()


def _indices(runner: Runner) -> set[str]:
    """What decides an index in an observed value, or in its number of trials."""
    complete = Runner(runner.function, replace(runner.outline, missing=False))

    def values(arguments: Any) -> list[Any]:
        sites = complete.tape(*arguments).sites.values()
        return [(site.value, getattr(site.distribution, "total_count", 0)) for site in sites]

    return without_running(lambda: indices(values, *example_arguments(runner.outline)))


def _is_quadratic(runner: Runner) -> bool:
    """Whether all sites are normal, and linear in the cells and the latents together."""
    outline = runner.outline
    if outline.missing or any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(outline.row)):
        return False
    sites = [*outline.sites("latent"), *outline.sites("observed")]
    return not without_running(lambda: obstacle_to_normality(runner, sites, outline, cells=True))


def _values_are_linear(runner: Runner) -> bool:
    """Whether each observed value is a linear function of the row."""
    outline = runner.outline
    leaves, structure = jax.tree.flatten(outline.row)
    if any(leaf.dtype.kind != "f" for leaf in leaves):
        return False

    def values(cells: dict[str, Any]) -> list[Any]:
        row = jax.tree.unflatten(structure, [cells[str(place)] for place in range(len(leaves))])
        sites = runner.tape(outline.any_params(), row, outline.any_latents()).sites
        return [sites[name].value for name in outline.sites("observed")]

    cells = {str(place): leaf for place, leaf in enumerate(leaves)}
    found = without_running(lambda: with_forms(values, cells))
    return all(value.tag and value.tag.is_linear for value in found)


def _obstacle_in_latents(
    runner: Runner, plan: Pass, sites: dict[str, Site], nodes: int | None
) -> str | None:
    outline = runner.outline
    observed = [site for name, site in sites.items() if name not in plan.constant]
    if not observed:
        return "no site reads the row"
    if outline.missing and isinstance(outline.row, dict) and MEMBER in outline.row:
        return "the rows are groups of unequal size"
    if len(outline.states) > _MOST_STATES:
        return f"there are more than {_MOST_STATES} states"
    if outline.markov and len(outline.discrete) > 1:
        return "the chain has other discrete latents beside it"
    if plan.kind == GRAM:
        if outline.missing:
            return "cells may be missing, which gives each row its own posterior covariance"
        if any(site.family is not dist.Normal for site in observed):
            return "not every observed site is a Normal"
        if any(sites[name].role == "observed" for name in plan.constant):
            return "an observed site does not read the row"
    if plan.kind == SHARED_NODES:
        if nodes:
            return "nodes= asks for adaptive quadrature"
        if outline.dimensions > 2 or not all(latent.gaussian for latent in outline.continuous):
            return "only one or two normal latents can have the same nodes in every row"
        if not plan.spacings:
            return f"the same nodes in every row would be more than {_MOST_POINTS} points"
        binomials = dist.BinomialProbs, dist.BinomialLogits
        if any(site.family in binomials or not exponential.levels(site) for site in observed):
            return "a count or a measurement can make a posterior too narrow for shared nodes"
    return None


def _exponential_parts(runner: Runner, names: list[str]) -> dict[str, Any]:
    """For the sites that have that form: what reaches the natural parameters, and the rest."""
    complete = Runner(runner.function, replace(runner.outline, missing=False))

    def parts(arguments: Any) -> dict[str, Any]:
        return {
            name: (
                exponential.natural(site),
                (*exponential.statistics(site), exponential.base(site)),
            )
            for name, site in complete.tape(*arguments).sites.items()
            if name in names and site.role == "observed"
            if exponential.is_exponential(site) and site.family not in REGISTERED
        }

    found = without_running(lambda: dependencies(parts, *example_arguments(runner.outline)))
    return {name: [frozenset().union(*part) for part in pair] for name, pair in found.items()}
