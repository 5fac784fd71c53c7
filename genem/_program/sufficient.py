"""The sufficient statistics of one completed row, as the derived M-step needs them.

Each term's sums are carried back to the entries that its argument selected. That is the transpose
of the selection, so autodiff does it: the sums are the gradient of Σ multipliers[selected] · sums.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params
from genem._core.simplification import traced_once
from genem._program.forms import Form, offsets
from genem._program.outline import Runner, weighted
from genem._program.plan import MStep, System
from genem._program.rules import MEAN, Term
from genem._program.terms import options_of

Sums = dict[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SufficientStatistics:
    runner: Runner
    old: Params  # at which missing cells are completed
    plan: MStep = field(metadata={"static": True})
    # The sites whose sums are matrix products.
    exponential: tuple[str, ...] = field(metadata={"static": True})

    @cached_property
    def zeros(self) -> Sums:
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
                for site, terms in self.terms(plan.natural, self.old, outline.row).items()
            },
        }

    def terms(self, sites: Any, params: Params, x: Any, z: Any = None) -> dict[str, list[Term]]:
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

    @partial(traced_once, static=(1,))
    def of_row(
        self, sites: tuple[str, ...], params: Params, multipliers: Sums, x: Any, z: Any
    ) -> Array:
        """Linear in `multipliers`, with one completed row's sums as the coefficients."""
        found = self.terms(sites, params, x, z).items()
        each = (
            weighted(z, site, self._of_site(multipliers, site, terms, z)) for site, terms in found
        )
        return sum(each, multipliers["weight"])

    def _of_site(self, multipliers: Sums, site: str, terms: list[Term], z: Any) -> Array:
        plan, total = self.plan, jnp.zeros(())
        if site in plan.natural:
            sums = jnp.array([[_finite(leaf.value) for leaf in term.sums] for term in terms])
            return jnp.vdot(multipliers["cells"][site][self.runner.outline.index_of(z)], sums)
        for term in (term for term in terms if term.argument.tag):
            form = term.argument.tag
            carried = term.rule.through(form, tuple(leaf.value for leaf in term.sums))
            if isinstance(carried, str) or any(
                plan.rules.get(name) != carried[0] for name in form.sources
            ):
                continue
            if carried[0] == MEAN:
                total += self._of_mean(multipliers, form, term.argument.value, *carried[1])
                continue
            entries = multipliers["entries"][list(plan.sums).index(carried[0])]
            for multiplier, amount in zip(entries, carried[1], strict=True):
                pair = jnp.broadcast_arrays(_at(multiplier, form.indices[0]), _finite(amount))
                product = jnp.vdot if site in self.exponential else jnp.multiply
                total += product(*pair).sum()
        return total

    def _of_mean(self, multipliers: Sums, form: Form, residual: Array, precision: Array) -> Array:
        """JᵀΛJ and -JᵀΛr, where the form gives the rows of J sparsely."""
        index = next(i for i, s in enumerate(self.plan.systems) if form.sources <= set(s.names))
        (curvature, gradient), system = multipliers["systems"][index], self.plan.systems[index]
        places = _at(self._places(system), form.indices)
        slopes, residual, precision = map(_finite, (form.coefficients, residual, precision))
        rows, columns = places * system.block, jax.lax.rem(places, np.int32(system.block))
        pairs = _at(curvature.ravel(), rows[:, None, ..., None] + columns[..., None, :])
        inner = jnp.einsum("ts...ij,s...j->t...ij", pairs, slopes)
        pull = (precision @ residual[..., None])[..., 0]
        linear = jnp.vdot(*jnp.broadcast_arrays(_at(gradient, places), slopes * pull))
        return jnp.sum(inner * slopes[..., None] * precision) - linear

    def _size(self, system: System) -> int:
        return sum(math.prod(self.runner.outline.shapes[name]) for name in system.names)

    def _places(self, system: System) -> np.ndarray:
        """From a position among all parameters to one in the system, or just past its end."""
        first = offsets(self.old)
        own = np.concatenate([first[n] + np.arange(self.old[n].size) for n in system.names])
        places = np.full(1 + sum(value.size for value in self.old.values()), len(own), np.int32)
        places[own] = np.arange(len(own))
        return places


def _at(vector: Any, places: Array) -> Array:
    """Plain indexing would also trace the case of negative places."""
    return jnp.asarray(vector).at[places].get(wrap_negative_indices=False)


def _finite(amount: Array) -> Array:
    """What is not finite belongs to a missing value, or to a completion of probability 0."""
    return jnp.where(jnp.isfinite(amount), amount, 0)
