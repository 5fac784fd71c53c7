"""The block pass for a program whose states emit normal values, however it is written."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from genem._core.protocols import PairPosterior, Params
from genem._core.runtime import split, without_running
from genem._program.discovery import Inputs
from genem._program.m_step import maximise, over_rows
from genem._program.outline import TRANSITIONS, Runner
from genem._program.plan import MStep
from genem._program.sites import Site
from genem._program.terms import Summary
from genem._statistics import densities
from genem._statistics.normal import Components, averaged
from genem._statistics.normal_kernel import NormalKernel

_MOST_STATES = 1024


def is_normal_mixture(runner: Runner, inputs: Inputs) -> bool:
    """Whether the rows enter only as normal values, and the latents are discrete."""
    outline = runner.outline
    if (
        outline.continuous
        or outline.missing
        or (outline.markov and len(outline.latents) > 1)
        or len(outline.states) > _MOST_STATES
    ):
        return False
    ours = outline.shapes.keys() | {latent.name for latent in outline.latents}
    if any(names - ours for names in inputs.distribution.values()):
        return False
    if any(inputs.value[name] & ours for name in outline.sites("observed")):
        return False
    kinds = without_running(
        lambda: [(site.family, site.value.ndim) for site in _observed(runner).values()]
    )
    return kinds == [(dist.MultivariateNormal, 1)] or all(k is dist.Normal for k, _ in kinds)


class MixtureKernel(NormalKernel):
    def __init__(self, runner: Runner, plan: MStep, params: Params) -> None:
        super().__init__(params, partial(_components, runner))
        self._runner, self._plan = runner, plan

    def _values(self, block: Any) -> Array:
        def values(x: Any) -> Array:
            sites = _observed(self._runner, x=x).values()
            return jnp.concatenate([site.value.ravel() * 1.0 for site in sites])

        return jax.vmap(values, -1, -1)(block)

    def expected_log_joint(self, statistics: Any, params: Params) -> Array:
        if not isinstance(statistics, PairPosterior):
            return super().expected_log_joint(statistics, params)
        outline = self._runner.outline
        latents = outline.any_latents() | {TRANSITIONS: statistics.moves}
        of_moves = self._runner.log_density(params, outline.row, latents, "latent")
        return super().expected_log_joint(statistics.z, params) + of_moves

    def m_step(self, statistics: Any, fixed: Params) -> Params:
        """The program's own, with each state's moments as one row."""
        statistics, moves = (
            statistics if isinstance(statistics, PairPosterior) else (statistics, None)
        )
        mean = averaged(statistics)
        shapes = {name: site.value.shape for name, site in _observed(self._runner).items()}

        def summary(centre: Array, scatter: Array) -> Summary:
            scatters = (
                dict.fromkeys(shapes, scatter) if scatter.ndim > 1 else split(scatter, shapes)
            )
            return Summary({name: (v, scatters[name]) for name, v in split(centre, shapes).items()})

        rows = jax.vmap(summary)(self.now.means + mean.first, mean.about(mean.first).second)
        states: Any
        states, counts = self._runner.outline.each_state, statistics.counts
        if moves is not None:  # every row gets an equal share
            states = PairPosterior(states, jnp.stack([moves / counts.sum()] * len(counts)))
        expect = over_rows(counts, rows, states)
        return maximise(self._runner, self._plan, self.params, fixed, expect)


def _observed(runner: Runner, x: Any = None) -> dict[str, Site]:
    outline = runner.outline
    tape = runner.tape(outline.any_params(), outline.row if x is None else x, outline.any_latents())
    return {name: tape.sites[name] for name in outline.sites("observed")}


def _components(runner: Runner, params: Params) -> Components:
    outline = runner.outline

    def of_state(state: Array) -> tuple[Array, Array, Array]:
        sites = runner.tape(params, outline.row, outline.of_state(state)).sites
        log_weight = sum((sites[n].log_density() for n in outline.sites("latent")), jnp.zeros(()))
        means, spreads = [], []
        for site in (sites[name] for name in outline.sites("observed")):
            d, ones = site.distribution, jnp.ones(site.value.shape)
            means.append((d.loc * ones).ravel())
            if site.family is dist.Normal:
                spreads.append((jnp.where(d.scale > 0, d.scale**2, jnp.nan) * ones).ravel())
            else:
                spreads.append(densities.covariance(d))
        return log_weight, jnp.concatenate(means), jnp.concatenate(spreads)

    return Components(*jax.vmap(of_state)(outline.each_state))
