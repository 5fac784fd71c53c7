"""The base of the E-steps that use conditional independence among a program's latents.

The engine sums over weighted points. Here a point gives every latent a value and every site a
weight, such that each site's weighted sum over the points is its expectation under the posterior.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import entry, epsilon, real, split
from genem._inference.chain import NEVER
from genem._inference.weighted import Weighted
from genem._program import e_step, generate
from genem._program.discovery import Inputs
from genem._program.e_step import EStep
from genem._program.language import Tape
from genem._program.outline import WEIGHTS, Latent, Latents, Outline, Runner, weighted

_GIVEN = "(given)"  # among the parameters, the latents that a `Part` does not integrate


@dataclass(frozen=True)
class Part(Runner):
    """Some of a program's latents and sites, given the other latents."""

    sites: tuple[str, ...]
    more: Callable[[Params, Any, Latents], Array] | None = None  # a further term of `log_joint`

    def tape(self, params: Params, x: Any, z: Latents, choose: Any = None) -> Tape:
        own = {latent.name for latent in self.outline.latents}
        others = {name: value for name, value in params[_GIVEN].items() if name not in own}
        return super().tape(params, x, others | z, choose)

    def log_joint(self, params: Params, x: Any, z: Any) -> Array:
        total = self.summed(params, x, z := self.outline.named(z), self.sites)
        return total + self.more(params, x, z) if self.more else total

    def points(self, plan: EStep, params: Params, x: Any) -> tuple[Array, Latents, Array]:
        """Log-terms (states, nodes) that sum to the integral, their latents, and the error."""
        log_terms, vectors, _, error = e_step.integrated(self, plan, params, x)
        outline = self.outline

        def named(state: Array, vector: Array) -> Latents:
            return outline.joined(state, vector) if outline.continuous else outline.of_state(state)

        return log_terms, jax.vmap(jax.vmap(named, (None, 0)))(outline.each_state, vectors), error


def given(params: Params, latents: Latents) -> Params:
    """For a `Part`. As parameters, the latents are held constant wherever those are."""
    return params | {_GIVEN: params.get(_GIVEN, {}) | latents}


def part_of(outline: Outline, latents: list[Latent]) -> Outline:
    markov = outline.markov if outline.markov in [z.name for z in latents] else None
    return replace(outline, latents=tuple(latents), markov=markov, members=None)


class Structure(ABC):
    """A plan for the E-step, made from the program's outline."""

    outline: Outline
    states: range | None = None  # that the engine sees, for labels and for the search

    @abstractmethod
    def posterior(self, runner: Runner, params: Params, x: Any) -> Weighted: ...

    @abstractmethod
    def explained(self, latent: Latent) -> tuple[str, str]:
        """The name of its E-step, and that in words."""

    def for_row(self, x: Any) -> "Structure":
        """For rows of this shape, since groups are sorted into several widths."""
        return self

    def example(self) -> Latents:
        """Any point."""
        sites = (name for name, role in self.outline.roles.items() if role != "prior")
        return self.outline.any_latents() | {WEIGHTS: dict.fromkeys(sites, jnp.ones(()))}

    def packed(self, log_terms: Array, points: Latents, error: Any = 0.0) -> Weighted:
        """The first axis of the `log_terms` is that of the states. The points broadcast to them."""

        def flat(example: Array, values: Any) -> Array:
            whole = jnp.broadcast_to(values, log_terms.shape + example.shape).astype(real())
            return whole.reshape(len(log_terms), -1, example.size)

        vectors = jnp.concatenate(jax.tree.leaves(jax.tree.map(flat, self.example(), points)), -1)
        log_terms = log_terms.reshape(len(log_terms), -1)
        return Weighted(self.states, log_terms, jax.lax.stop_gradient(vectors), error=error)

    def named(self, z: Any) -> Latents:
        """From the engine's `z`."""
        structure: Any
        examples, structure = jax.tree.flatten(self.example())
        parts = split(z[1] if self.states else z, dict(enumerate(a.shape for a in examples)))
        return structure.unflatten([parts[i].astype(a.dtype) for i, a in enumerate(examples)])

    def latents(self, z: Latents) -> Latents:
        """Terms whose expectations are the posterior means, and the probabilities of the levels."""
        return {
            latent.name: weighted(z, latent.name, latent.reported(z[latent.name]) * 1.0)
            for latent in self.outline.latents
        }

    def predict(self, runner: Runner, params: Params, x: Any, expect: Any) -> Latents:
        means = expect(self.latents)
        return {
            name: means[name].argmax(-1) + levels[0] if levels else means[name]
            for name, _, levels, *_ in self.outline.latents
        }

    def impute(self, runner: Runner, gaussian: bool, params: Params, x: Any, expect: Any) -> Any:
        return generate.impute(runner, False, params, x, expect)

    def sample(self, runner: Runner, inputs: Inputs, params: Params, key: Array, x: Any) -> Any:
        return generate.sample(runner, inputs, params, key, x, {})

    def causes(self, ask: Callable[[Any], dict[str, Array]], x: Any) -> dict[str, Array]:
        """`ask` gives flags for a row, from a run that describes its first member."""
        return ask(x)

    def rows_for_starts(self, data: Any) -> Any:
        return data


@dataclass(frozen=True)
class Apart(Structure):
    """Continuous latents in sets that share no site, and so are integrated one set at a time."""

    outline: Outline
    parts: tuple[tuple[Outline, EStep], ...]

    @property
    def states(self) -> range | None:  # type: ignore[override]
        return self.outline.states if self.outline.discrete else None

    def posterior(self, runner: Runner, params: Params, x: Any) -> Weighted:
        """Each set has its own points, at which only its sites count."""
        outline, count = self.outline, len(self.parts)
        own = {site for _, plan in self.parts for site in plan.sites}
        shared = [site for site in self.example()[WEIGHTS] if site not in own]

        def of_state(state: Array) -> tuple[Array, Latents, Array]:
            z = e_step.centred(runner, jax.lax.stop_gradient(params), x, state)
            total, error, found = runner.summed(params, x, z, shared), jnp.zeros(()), []
            for part, plan in self.parts:
                (terms,), points, own_error = Part(runner.function, part, plan.sites).points(
                    plan, given(params, z), x
                )
                total, error = total + jax.nn.logsumexp(terms), error + own_error
                weights = {site: count * (site in plan.sites) for site in own} | dict.fromkeys(
                    shared, 1
                )
                points = _repeated(z | {WEIGHTS: weights}, len(terms)) | entry(points, 0)
                found.append((log_shares(terms) - math.log(count), points))
            shares, points = jax.tree.map(lambda *each: jnp.concatenate(each), *found)
            return total + shares, points, error

        log_terms, points, errors = jax.vmap(of_state)(outline.each_state)
        return self.packed(log_terms, points, averaged(errors, log_terms))

    def impute(self, runner: Runner, gaussian: bool, params: Params, x: Any, expect: Any) -> Any:
        exact = {site for _, plan in self.parts if not plan.obstacle for site in plan.sites}
        return generate.impute(runner, exact, params, x, expect)

    def explained(self, latent: Latent) -> tuple[str, str]:
        plans = (plan for part, plan in self.parts if latent in part.latents)
        how, text = e_step.explained(latent, next(plans, None))
        return how, text + ", separately from the others" * (not latent.levels)


def apart(runner: Runner, inputs: Inputs, rule: e_step.Rule) -> Apart | None:
    """Independent sets of the continuous latents, if none then needs importance sampling."""
    outline, sets = runner.outline, [{latent.name} for latent in runner.outline.continuous]
    for reached in map(inputs.of, outline.roles):
        joined = set().union(*(one for one in sets if one & reached))
        sets = [one for one in sets if not one & reached] + [joined] * bool(joined)
    parts = [part_of(outline, [z for z in outline.continuous if z.name in one]) for one in sets]
    if len(parts) < 2 or outline.markov:
        return None
    plans = [e_step.plan_e_step(runner, inputs, rule, part) for part in parts]
    return (
        None
        if any(plan.points for plan in plans)
        else Apart(outline, tuple(zip(parts, plans, strict=True)))
    )


def _repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *jnp.shape(a))), tree)


def log_shares(log_terms: Array, axis: Any = None) -> Array:
    """They sum to 1, so they are constants in the gradient of the likelihood."""
    log_terms = jnp.maximum(jax.lax.stop_gradient(log_terms), NEVER)
    shifted = log_terms - log_terms.max(axis, keepdims=True)
    return shifted - jax.nn.logsumexp(shifted, axis, keepdims=True)


def averaged(errors: Array, log_terms: Array) -> Array:
    """Over the points, whose first axes the `errors` have."""
    shares = jnp.exp(log_shares(log_terms)).reshape(*errors.shape, -1).sum(-1)
    return jnp.where(shares > epsilon(), shares * errors, 0).sum()
