"""The derived M-step.

Each term's sums are carried back to the entries that its argument selected. That is the transpose
of the selection, so autodiff does it: the sums are the gradient of Σ slots[selected] · sums.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import by_precision, select, split
from genem._program.forms import Form, offsets
from genem._program.outline import Runner, weighted
from genem._program.plan import MStep, System
from genem._program.rules import MEAN, MULTINOMIAL, NATURAL, Term
from genem._program.terms import options_of
from genem._statistics import solvers

_MOST_TURNS = 200  # between the means and the scales

Slots = dict[str, Any]


class _Turn(NamedTuple):
    params: Params
    cells: dict[str, Array]  # the sums of the first turn for Newton's method
    moving: Array
    gain: Array  # of the means, when it was last tested
    number: Array


@dataclass(frozen=True)
class Maximiser:
    """The closed forms at the completions that `expect` sums over."""

    runner: Runner
    plan: MStep
    old: Params
    held: dict[str, Any]  # for each parameter, the entries that must stay
    expect: Callable[..., Any]
    one_pass: Any  # if so, the scales are taken about the old means
    exponential: Collection[str]  # the sites whose sums are matrix products

    def __call__(self, first_in_loop: bool) -> Params:
        """Means and scales alternate (ECM). With the `first_in_loop`, a turn is compiled once."""
        if not (plan := self.plan).rules:
            return {}
        going, last = jnp.array(True), jnp.full((), jnp.inf)
        now = _Turn(self.old, self._slots["cells"], going, last, jnp.zeros((), int))
        in_loop = first_in_loop and bool(plan.scales)
        now = now if in_loop else self._turn(now, True)
        if plan.scales:
            now = jax.lax.while_loop(
                lambda now: now.moving & (now.number <= _MOST_TURNS),
                lambda now: self._turn(now, in_loop and now.number == 0),
                now,
            )
        return {name: now.params[name] for name in plan.rules} | self._natural(now.cells)

    def _turn(self, now: _Turn, is_first: Any) -> _Turn:
        """The first sets all but the scales, which are taken about the new means."""
        params, scales = now.params, self.plan.scales
        sums = self._gather(params)
        means, gain = self._means(params, sums)
        waits: Any = select(is_first, ~jnp.asarray(self.one_pass), False)
        new = {
            name: select(waits, params[name], value)
            if name in scales
            else select(is_first, value, params[name])
            for name, value in self._entrywise(params, sums).items()
        }
        # Convergence is tested on every second turn.
        counts = (now.number % 2 == 0) & (now.number > 0)
        moving = (gain > by_precision(1e-22, 1e-10) * sums["weight"]) & (gain < now.gain)
        return _Turn(
            params | new | means,
            select(is_first, sums["cells"], now.cells),
            select(is_first, waits, moving | ~counts),
            jnp.where(counts, gain, now.gain),
            now.number + 1,
        )

    @cached_property
    def _slots(self) -> Slots:
        outline, plan = self.runner.outline, self.plan
        size = 1 + sum(value.size for value in self.old.values())
        return {
            "weight": jnp.zeros(()),
            "entries": [jnp.zeros((count, size)) for count in plan.sums.values()],
            "systems": [
                (jnp.zeros((rows := self._size(s) + s.block, s.block)), jnp.zeros(rows))
                for s in plan.systems
            ],
            "cells": {
                site: jnp.zeros((len(outline.states), len(terms), 2, *terms[0].sums[0].value.shape))
                for site, terms in self._terms(plan.natural, self.old, outline.row).items()
            },
        }

    def _gather(self, params: Params) -> Slots:
        outline, plan, slots = self.runner.outline, self.plan, self._slots
        sums = self.expect(partial(self._tally_row, params), gradient_at=slots)
        if not (priors := [site for site in plan.choices if outline.roles[site] == "prior"]):
            return sums
        prior = jax.grad(partial(self._tally, priors, params))
        return jax.tree.map(jnp.add, sums, prior(slots, outline.row, outline.any_latents()))

    @cached_property
    def _tally_row(self) -> Callable[..., Array]:
        """Traced once, for the means and for the scales."""
        sites = [site for site in self.plan.choices if self.runner.outline.roles[site] != "prior"]
        tally = partial(self._tally, sites)
        return jax.jit(tally) if self.plan.scales else tally

    def _terms(self, sites: Any, params: Params, x: Any, z: Any = None) -> dict[str, list[Term]]:
        if not sites:
            return {}
        z = self.runner.outline.any_latents() if z is None else z
        found = options_of(
            self.runner,
            list(sites),
            params,
            x,
            z,
            old=self.old,
            loosely=self.plan.loosely,
            exponential=[site for site in sites if site in self.exponential],
        )
        return {site: found[site][self.plan.choices[site]].terms for site in sites}

    def _tally(self, sites: list[str], params: Params, slots: Slots, x: Any, z: Any) -> Array:
        """Linear in `slots`, with one completed row's sums as the coefficients."""
        found = self._terms(sites, params, x, z).items()
        each = (weighted(z, site, self._tally_site(slots, site, terms, z)) for site, terms in found)
        return sum(each, slots["weight"])

    def _tally_site(self, slots: Slots, site: str, terms: list[Term], z: Any) -> Array:
        plan, total = self.plan, jnp.zeros(())
        if site in plan.natural:
            sums = jnp.array([[_finite(leaf.value) for leaf in term.sums] for term in terms])
            return jnp.vdot(slots["cells"][site][self.runner.outline.index_of(z)], sums)
        for term in (term for term in terms if term.argument.tag):
            form = term.argument.tag
            carried = term.rule.through(form, tuple(leaf.value for leaf in term.sums))
            if isinstance(carried, str) or any(
                plan.rules.get(name) != carried[0] for name in form.sources
            ):
                continue
            if carried[0] == MEAN:
                total += self._tally_mean(slots, form, term.argument.value, *carried[1])
                continue
            entries = slots["entries"][list(plan.sums).index(carried[0])]
            for slot, amount in zip(entries, carried[1], strict=True):
                pair = jnp.broadcast_arrays(slot[form.indices[0]], _finite(amount))
                product = jnp.vdot if site in self.exponential else jnp.multiply
                total += product(*pair).sum()
        return total

    def _tally_mean(self, slots: Slots, form: Form, residual: Array, precision: Array) -> Array:
        """JᵀΛJ and -JᵀΛr, where the form gives the rows of J sparsely."""
        index = next(i for i, s in enumerate(self.plan.systems) if form.sources <= set(s.names))
        (curvature, gradient), system = slots["systems"][index], self.plan.systems[index]
        places = jnp.asarray(self._places(system))[form.indices]
        slopes, residual, precision = map(_finite, (form.coefficients, residual, precision))
        pairs = curvature[places[:, None, ..., None], places[..., None, :] % system.block]
        inner = jnp.einsum("ts...ij,s...j->t...ij", pairs, slopes)
        pull = (precision @ residual[..., None])[..., 0]
        linear = jnp.vdot(*jnp.broadcast_arrays(gradient[places], slopes * pull))
        return jnp.sum(inner * slopes[..., None] * precision) - linear

    def _entrywise(self, params: Params, sums: Slots) -> Params:
        new, first = {}, offsets(params)
        for rule, totals in zip(self.plan.sums, sums["entries"], strict=True):
            for name in self.plan.by(rule):
                old, held = params[name], self.held[name]
                own = totals[:, first[name] : first[name] + old.size].reshape(-1, *old.shape)
                own = jnp.where(held, 0, own) if rule == MULTINOMIAL else own
                value = rule.maximiser(*own)
                if rule == MULTINOMIAL:
                    value *= 1 - jnp.where(held, old, 0).sum(-1, keepdims=True)
                event = tuple(range(-rule.constraint.event_dim, 0))
                unseen = (own == 0).all(0).all(event, keepdims=True)
                new[name] = jnp.where(held | unseen, old, value)
        return new

    def _means(self, params: Params, sums: Slots) -> tuple[Params, Array]:
        new, gain = dict[str, Array](), jnp.zeros(())
        for system, (curvature, gradient) in zip(self.plan.systems, sums["systems"], strict=True):
            b = system.block
            gradient, free = gradient.reshape(-1, b)[:-1], self._free(system.names).reshape(-1, b)
            step = solvers.solve(curvature.reshape(-1, b, b)[:-1], gradient, free)
            steps = split(step, {name: params[name].shape for name in system.names})
            new |= {name: params[name] + steps[name] for name in system.names}
            gain += jnp.vdot(step, gradient)
        return new, gain

    def _natural(self, cells: dict[str, Array]) -> Params:
        outline, names = self.runner.outline, self.plan.by(NATURAL)
        if not names:
            return {}
        shapes = {name: outline.shapes[name] for name in names}

        def of_state(params: Params, state: Array, cells: dict[str, Array]) -> Array:
            found = self._terms(cells, params, outline.row, outline.any_latents(state))
            total = jnp.zeros(())
            for site, terms in found.items():
                arguments = [term.argument.value * 1.0 for term in terms]
                counts, statistics = cells[site][0, 0], cells[site][:, 1]
                total -= jnp.sum(counts * terms[0].rule.log_partition(*arguments))  # type: ignore[attr-defined]
                total += sum(jnp.sum(a * s) for a, s in zip(arguments, statistics, strict=True))
            return total

        @jax.jit
        def q(vector: Array) -> Array:
            at = partial(of_state, self.old | split(vector, shapes))
            return jax.vmap(at)(outline.each_state, cells).sum()

        start = jnp.concatenate([self.old[name].ravel() for name in names])
        return split(solvers.newton(q, start, self._free(names)), shapes)

    def _free(self, names: Any) -> Array:
        shapes = self.runner.outline.shapes
        return ~jnp.concatenate([jnp.broadcast_to(self.held[n], shapes[n]).ravel() for n in names])

    def _size(self, system: System) -> int:
        return sum(math.prod(self.runner.outline.shapes[name]) for name in system.names)

    def _places(self, system: System) -> np.ndarray:
        """From a position among all parameters to one in the system, or just past its end."""
        first = offsets(self.old)
        own = np.concatenate([first[n] + np.arange(self.old[n].size) for n in system.names])
        places = np.full(1 + sum(value.size for value in self.old.values()), len(own))
        places[own] = np.arange(len(own))
        return places


def maximise(
    runner: Runner,
    plan: MStep,
    params: Params,
    fixed: Params,
    expect: Any,
    one_pass: Any = False,
    exponential: Collection[str] = (),
    first_in_loop: bool = False,
) -> Params:
    """The parameters that have a closed form, given the `fixed` entries."""
    params = jax.tree.map(jnp.asarray, params)
    held: Params = {n: ~jnp.isnan(fixed[n]) if n in fixed else np.False_ for n in params}
    # A matrix with some entries fixed has no closed form, and which are fixed is not yet known.
    left = [n for n in fixed if n in plan.rules and plan.rules[n].constraint.event_dim > 1]
    held |= dict.fromkeys(left, np.True_)
    closed = Maximiser(runner, plan, params, held, expect, one_pass, exponential)(first_in_loop)
    return {name: value for name, value in closed.items() if name not in left}


def over_rows(weights: Array, rows: Any, latents: Any) -> Callable[..., Any]:
    """An `expect` for `maximise`, over rows that are complete."""

    def expect(function: Any, gradient_at: Any) -> Any:
        each = jax.vmap(function, (None, 0, 0))
        return jax.grad(lambda at: weights @ each(at, rows, latents))(gradient_at)

    return expect


def _finite(amount: Array) -> Array:
    """What is not finite belongs to a missing value, or to a completion of probability 0."""
    return jnp.where(jnp.isfinite(amount), amount, 0)
