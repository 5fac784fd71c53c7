"""Many discrete latents, by variable elimination (Zhang and Poole, 1994).

Latents that share a site get different colours, and one run of the program is made for each
combination of the colours' values. That gives every site's whole table: a tree of any size whose
nodes have three states takes nine runs. The derivative of the log-likelihood in an entry of a table
is that entry's posterior probability (Darwiche, 2003).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.errors import InputError, listed
from genem._core.protocols import Params
from genem._inference.chain import NEVER
from genem._inference.finite import MOST_JOINT_STATES
from genem._inference.weighted import Weighted
from genem._program.discovery import Inputs
from genem._program.language import Tape
from genem._program.outline import WEIGHTS, Latent, Latents, Outline, Runner
from genem._program.structure import Structure

_MOST_IN_A_FACTOR = 2**16

Scope = tuple[str, ...]  # latents, in sorted order


@dataclass(frozen=True)
class Elimination(Structure):
    outline: Outline  # with its `covering`
    scopes: dict[str, Scope]  # by site
    order: tuple[str, ...]
    largest: int  # factor

    def posterior(self, runner: Runner, params: Params, x: Any) -> Weighted:
        states, terms = self.outline.each_state, self._terms(runner, params, x)
        total, shares = jax.value_and_grad(partial(self._eliminated, jax.nn.logsumexp))(terms)
        total = jnp.where(total < NEVER / 2, -jnp.inf, total) - math.log(len(states))
        weights = {site: len(states) * share for site, share in shares.items()}
        points = jax.vmap(self.outline.of_state)(states) | {WEIGHTS: weights}
        return self.packed(jnp.full((1, len(states)), total), points)

    def predict(self, runner: Runner, params: Params, x: Any, expect: Any) -> Latents:
        """The most probable joint assignment: the entries that the maximum passes through."""

        def best(table: Array, axis: int) -> Array:
            return jnp.take_along_axis(table, table.argmax(axis, keepdims=True), axis).squeeze(axis)

        used = jax.grad(partial(self._eliminated, best))(self._terms(runner, params, x))
        return {name: self.outline.of_state(used[name].argmax())[name] for name in self.order}

    def explained(self, latent: Latent) -> tuple[str, str]:
        return "elimination", f"{latent.count} states; the largest factor has {self.largest}"

    def _terms(self, runner: Runner, params: Params, x: Any) -> dict[str, Array]:
        def read(tape: Tape) -> dict[str, Array]:
            return {site: tape.sites[site].log_density() for site in self.scopes}

        terms = jax.vmap(lambda state: runner.read(params, x, self.outline.of_state(state), read))
        return jax.tree.map(lambda a: jnp.maximum(a, NEVER), terms(self.outline.each_state))

    def _eliminated(self, reduce: Callable[..., Array], terms: dict[str, Array]) -> Array:
        assert self.outline.covering is not None
        counts = {latent.name: latent.count for latent in self.outline.latents}
        factors = []
        for site, scope in self.scopes.items():
            strides = np.array([self.outline.covering[name][0] for name in scope], int)
            runs = np.tensordot(strides, np.indices([counts[name] for name in scope]), 1)
            factors.append((scope, terms[site][runs]))
        for name in self.order:
            joined = [factor for factor in factors if name in factor[0]]
            factors = [factor for factor in factors if name not in factor[0]]
            scope = tuple(sorted({other for own, _ in joined for other in own}))
            table = sum(
                t.reshape([counts[n] if n in own else 1 for n in scope]) for own, t in joined
            )
            factors.append((tuple(n for n in scope if n != name), reduce(table, scope.index(name))))
        return sum((table for _, table in factors), jnp.zeros(()))


def plan_elimination(outline: Outline, inputs: Inputs) -> Elimination:
    counts = {latent.name: latent.count for latent in outline.latents}
    sites = (site for site, role in outline.roles.items() if role != "prior")
    scopes = {site: tuple(sorted(inputs.of(site) & counts.keys())) for site in sites}
    linked = {n: {o for scope in scopes.values() if n in scope for o in scope} for n in counts}

    def size(names: Any) -> int:
        return math.prod(counts[name] for name in names)

    def require(names: Any, cost: int, limit: int, what: str) -> None:
        if cost > limit:
            raise InputError(
                f"The discrete latents {listed(map(repr, sorted(names)))} depend on each other too "
                f"much: {what} about 10^{math.log10(cost):.1f}, and the limit is {limit}."
            )

    # Greedily, the latent that leaves the smallest factor goes first.
    order, largest, left = [], 1, {name: set(others) for name, others in linked.items()}
    while left:
        order.append(name := min(left, key=lambda name: size(left[name])))
        largest = max(largest, size(clique := left.pop(name)))
        require(clique, largest, _MOST_IN_A_FACTOR, "their joint states, which must be listed, are")
        for other in clique - {name}:
            left[other] = (left[other] | clique) - {name}
    colours = dict[str, int]()
    for name in reversed(order):
        colours[name] = next(c for c in count() if c not in map(colours.get, linked[name]))
    periods = [
        max(counts[n] for n in colours if colours[n] == c) for c in range(max(colours.values()) + 1)
    ]
    widest = max(scopes.values(), key=size)
    require(widest, math.prod(periods), MOST_JOINT_STATES, "the runs of the program for a row are")
    covering = {name: (math.prod(periods[:c]), periods[c]) for name, c in colours.items()}
    return Elimination(replace(outline, covering=covering), scopes, tuple(order), largest)
