"""Latents of each member, inside those of the group. The cost is linear in the members.

At each point of the group's latents, every member's own are integrated out (Vermunt, 2003). For Q,
a point also picks one member at random, whose sites then count as often as there are members.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.errors import InputError, listed
from genem._core.protocols import Params
from genem._core.runtime import entry, without_running
from genem._data.groups import MEMBER
from genem._data.rows import Rows
from genem._data.sampling import SAMPLE_SIZE
from genem._inference.chain import NEVER, Chain, pair_posterior, safe_log
from genem._inference.state_space import Kalman
from genem._inference.weighted import Weighted
from genem._program import e_step, generate
from genem._program.discovery import Inputs
from genem._program.e_step import EStep, Rule, numerical, plan_e_step
from genem._program.outline import TRANSITIONS, WEIGHTS, WHICH, Latent, Latents, Outline, Runner
from genem._program.state_space import dynamics, without_density
from genem._program.structure import Part, Structure, averaged, given, log_shares, part_of
from genem._program.unknowns import stand_ins

_NODES_AT_BOTH_LEVELS = {1: 20, 2: 12, 3: 8}  # on each axis, as their numbers multiply
_EXACT_NODES = 3  # for a normal posterior: up to the fourth moments, which the Hessian needs
_NORMAL = "the posterior is normal, which makes them exact"
_MOST_CELLS = 2**22  # in the rows that a start is fitted to


class _Members(NamedTuple):
    """Given the group's latents."""

    total: Array  # log p(their cells)
    shares: Array  # (members, points): log p(point | their cells)
    points: Latents
    error: Array


@dataclass(frozen=True)
class Nesting(Structure):
    outline: Outline
    group: Outline
    member: Outline
    of_group: EStep
    of_member: EStep

    @property
    def states(self) -> range | None:  # type: ignore[override]
        return self.group.states if self.group.discrete else None

    def for_row(self, x: Any) -> "Nesting":
        row = self.outline.row
        if x is None or not self._is_padded(row):
            return self
        return replace(self, outline=replace(self.outline, row=x, members=len(x[MEMBER])))

    def example(self) -> Latents:
        found = self.outline.any_latents() | {WEIGHTS: {WHICH: jnp.ones(())}}
        if self.member.markov and not self.member.state_space:
            count = self.member.discrete[0].count
            found[TRANSITIONS] = jnp.zeros((count + 1, count))
        return found

    def named(self, z: Any) -> Latents:
        found = super().named(z)
        return found | {
            WEIGHTS: dict.fromkeys((WHICH, *self.outline.inside), found[WEIGHTS][WHICH])
        }

    def posterior(self, runner: Runner, params: Params, x: Any) -> Weighted:
        present, params = self._present(x), given(params, self.outline.any_latents())
        members = jax.jit(lambda params, x, z: self._members(runner, given(params, z), x))
        sites = tuple(
            s
            for s, role in self.outline.roles.items()
            if role != "prior" and s not in self.outline.inside
        )
        group = Part(runner.function, self.group, sites, lambda *at: members(*at).total)
        log_terms, own, error = group.points(self.of_group, params, x)
        each = jax.vmap(jax.vmap(lambda _, z: members(params, x, z)))(log_terms, own)
        error += averaged(each.error, log_terms)
        chance = jnp.where(present, -jnp.log(present.sum()), -jnp.inf)[:, None]
        log_terms = (
            log_terms[..., None, None] + jnp.where(present[:, None], each.shares, 0) + chance
        )
        points = entry(own, np.s_[:, :, None, None]) | each.points
        points |= {WHICH: np.arange(len(present))[:, None], WEIGHTS: {WHICH: present.sum()}}
        return self.packed(log_terms, points, error)

    def explained(self, latent: Latent) -> tuple[str, str]:
        if latent.name not in self.outline.inside:
            return e_step.explained(latent, self.of_group)
        how, text = e_step.explained(latent, self.of_member, latent.name == self.member.markov)
        return how, f"for each member, {text}"

    def latents(self, z: Latents) -> Latents:
        """Those of the members have a first axis over them, and are 0 in the padding."""
        found, chosen = super().latents(z), jnp.arange(self.outline.members or 0) == z[WHICH]
        inside = self.outline.inside
        return {
            n: jnp.tensordot(chosen * 1.0, v, 0) if n in inside else v for n, v in found.items()
        }

    def impute(self, runner: Runner, gaussian: bool, params: Params, x: Any, expect: Any) -> Any:
        if gaussian and self.group.continuous and self.of_group.obstacle != _NORMAL:
            gaussian = None if self.member.continuous else False  # type: ignore[assignment]

        def of_member(place: Array, row: Any) -> Any:
            def given_member(function: Callable[[Latents], Any], z: Latents) -> Any:
                terms, weight = function(z | {WHICH: 0, WEIGHTS: {}}), z[WEIGHTS][WHICH]
                return jax.tree.map(lambda a: jnp.where(z[WHICH] == place, weight * a, 0), terms)

            return generate.impute(
                runner, gaussian, params, row, lambda f: expect(partial(given_member, f))
            )

        return self._joined(self._for_each(of_member, x), x)

    def sample(self, runner: Runner, inputs: Inputs, params: Params, key: Array, x: Any) -> Any:
        keys, anything = jax.random.split(key, 3), self.outline.any_latents()
        row = jax.tree.map(jnp.asarray, self.outline.row if x is None else x)
        own = dict(
            zip(self.outline.roles, jax.random.split(keys[0], len(self.outline.roles)), strict=True)
        )
        drawn: Latents = {}

        def draw(name: str, distribution: Any) -> Array:
            drawn[name] = distribution.sample(own[name])
            return drawn[name]

        Part(runner.function, self.group, ()).tape(
            given(params, anything), stand_ins(row), {}, draw
        )
        path, at = None, given(params, anything | drawn)
        if self.member.state_space:
            inference, steps = self._kalman(runner, row)
            path = inference.drawn_path(at, steps, keys[1])
        elif self.member.markov:
            path = self._chain(runner, at, row, jnp.zeros(())).drawn_path(keys[1])[:, 0]

        def of_member(place: Array, row: Any) -> Any:
            known = drawn if path is None else drawn | {str(self.member.markov): path[place]}
            key = jax.random.fold_in(keys[2], place)
            return generate.sample(runner, inputs, params, key, None if x is None else row, known)

        found = self._for_each(of_member, row)
        if jax.tree.map(jnp.shape, entry(found, 0)) == jax.tree.map(jnp.shape, row):
            return self._joined(found, row)
        return {name: v if name in self.outline.inside else v[0] for name, v in found.items()}

    def causes(self, ask: Callable[[Any], dict[str, Array]], x: Any) -> dict[str, Array]:
        flags = self._for_each(lambda _, row: ask(row), x)
        return jax.tree.map(lambda each: (each & self._present(x)).any(), flags)

    def rows_for_starts(self, data: Any) -> Any:
        """A row for each of many members, in their order, with that member first."""
        present = jax.vmap(self._present)(data)
        size = min(present.size, SAMPLE_SIZE, max(_MOST_CELLS // present.shape[1], 64))
        picks = (jnp.arange(size) / size * present.sum()).astype(int)
        groups, places = (a[picks] for a in jnp.nonzero(present, size=present.size))
        return jax.vmap(self._with_first)(places, entry(jax.tree.map(jnp.asarray, data), groups))

    def _members(self, runner: Runner, params: Params, x: Any) -> _Members:
        present = self._present(x)
        if self.member.state_space:
            inference, steps = self._kalman(runner, x)
            done = jax.vmap(partial(inference.complete, params))(
                inference.with_messages(params, steps, constant=True)
            )
            total = jnp.where(present, done.log_likelihood, 0).sum()
            return _Members(total, jnp.log(done.mass), self.member.named(done.values), 0 * total)
        part = self._part(runner)
        log_terms, points, errors = jax.vmap(
            lambda place: part.points(self.of_member, given(params, {WHICH: place}), x)
        )(self._places)
        log_terms = jnp.maximum(jnp.where(present[:, None, None], log_terms, 0), NEVER)
        points = jax.tree.map(lambda a: jax.lax.collapse(a, 1, 3), points)
        totals, shares = jax.nn.logsumexp(log_terms, (1, 2)), log_shares(log_terms, (1, 2))
        if self.member.markov:
            log_terms = log_terms.reshape(len(present), self.member.discrete[0].count, -1)
            chain = self._chain(runner, params, x, jax.nn.logsumexp(log_terms, 2))
            before, _, totals = entry(chain.filtered(), np.s_[..., 0])
            after = (chain.emissions + chain.ahead())[..., 0]
            pairs = jax.lax.stop_gradient(
                jax.vmap(pair_posterior)(before, chain.covariates[..., 0], after)
            )
            shares = safe_log(pairs.sum(1))[..., None] + log_shares(log_terms, 2)
            points[TRANSITIONS] = jnp.repeat(pairs[:, None], shares[0].size, 1)
        total = jnp.where(present, totals, 0).sum()
        total = jnp.where(total < NEVER / 2, -jnp.inf, total)
        return _Members(
            total, shares.reshape(len(present), -1), points, jnp.where(present, errors, 0).sum()
        )

    def _chain(self, runner: Runner, params: Params, x: Any, emissions: Array) -> Chain:
        """A member of the padding is a sequence of its own."""
        part, name, present = self._part(runner), str(self.member.markov), self._present(x)

        def probabilities(place: Array) -> Array:
            at, z = given(params, {WHICH: place}), self.member.any_latents()
            return part.read(at, x, z, lambda tape: tape.sites[name].distribution.probs)

        log_probs = safe_log(
            jnp.where(present[:, None, None], jax.vmap(probabilities)(self._places), 1)
        )
        first, emissions = (
            (self._places == 0) | ~present,
            jnp.broadcast_to(emissions, log_probs[:, 0].shape),
        )
        return Chain(emissions[..., None], first[:, None], log_probs[..., None], lambda own: own)

    def _kalman(self, runner: Runner, x: Any) -> tuple[Kalman, Rows]:
        """The smoother, and the members as its rows."""
        part, present = self._part(runner), self._present(x)
        observed = [site for site in part.sites if self.outline.roles[site] == "observed"]

        def at(params: Params, place: Array) -> Params:
            return given(params, {WHICH: jnp.where(present[place], place, 0)})

        model: Any = SimpleNamespace(
            approximate=False,
            dynamics=lambda params, place: dynamics(part, at(params, place), x),
            log_emission=lambda params, place, state: part.summed(
                at(params, place), x, self.member.named(state), observed
            ),
        )
        steps = SimpleNamespace(first=self._places == 0)
        return Kalman(model, None, False), Rows(self._places, present * 1.0, None, steps)

    def _part(self, runner: Runner) -> Part:
        sites = (site for site in self.outline.roles if site in self.outline.inside)
        return Part(runner.function, self.member, tuple(sites))

    @property
    def _places(self) -> Array:
        return jnp.arange(self.outline.members or 0)

    def _present(self, x: Any) -> Array:
        return jnp.asarray(x[MEMBER], bool) if self._is_padded(x) else self._places >= 0

    def _is_padded(self, x: Any) -> bool:
        return isinstance(x, dict) and MEMBER in x and len(x[MEMBER]) == self.outline.members

    def _is_of_members(self, column: Any) -> bool:
        return jnp.shape(column)[:1] == (self.outline.members,)

    def _with_first(self, place: Array, x: Any) -> Any:
        """The row, turned so that this member comes first."""
        return jax.tree.map(lambda a: jnp.roll(a, -place, 0) if self._is_of_members(a) else a, x)

    def _for_each(self, function: Callable[[Array, Any], Any], x: Any) -> Any:
        return jax.lax.map(lambda place: function(place, self._with_first(place, x)), self._places)

    def _joined(self, rows: Any, x: Any) -> Any:
        """One row like `x`, from the first member of each of the `rows`."""
        return jax.tree.map(lambda a, like: a[:, 0] if self._is_of_members(like) else a[0], rows, x)


def plan_nesting(runner: Runner, inputs: Inputs, rule: Rule) -> Nesting:
    outline = runner.outline
    group, member = (
        part_of(outline, [z for z in outline.latents if (z.name in outline.inside) == inside])
        for inside in (False, True)
    )
    of_group, of_member = EStep((), None, 0), plan_e_step(runner, inputs, rule, member)
    if member.state_space and (obstacle := of_member.obstacle or without_density(runner)):
        raise InputError(
            f"Within genem.members, the chain {member.markov!r} needs the exact Kalman smoother, "
            f"but {obstacle}. Without members, it takes a list of sequences."
        )
    if group.continuous:
        sites = [s for s in outline.roles if inputs.of(s) & {z.name for z in outline.continuous}]
        obstacle = without_running(lambda: e_step.obstacle_to_normality(runner, sites, outline))
        if member.discrete:
            obstacle = f"the members have the discrete latent {member.discrete[0].name!r}"
        nodes = rule.nodes if obstacle else _EXACT_NODES
        if of_member.nodes and not rule.nodes and not any(z.bounded for z in outline.continuous):
            nodes = _NODES_AT_BOTH_LEVELS.get(group.dimensions)
            of_member = of_member._replace(nodes=_NODES_AT_BOTH_LEVELS[member.dimensions])
        of_group = numerical(group, (), obstacle or _NORMAL, Rule(nodes))
    for part, plan in (group, of_group), (member, of_member):
        if plan.points:
            raise InputError(
                f"The continuous latents {listed(repr(z.name) for z in part.continuous)} have "
                f"{part.dimensions} dimensions. With genem.members, the limit is 3 at each level."
            )
    return Nesting(outline, group, member, of_group, of_member)
