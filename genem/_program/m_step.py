"""The derived M-step: the closed forms, from expected sufficient statistics."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params
from genem._core.runtime import by_precision, select, split
from genem._program.forms import offsets
from genem._program.outline import Runner
from genem._program.plan import MStep
from genem._program.rules import MULTINOMIAL, NATURAL
from genem._program.sufficient import SufficientStatistics, Sums
from genem._statistics import solvers

_MOST_TURNS = 200  # between the means and the scales


class _Turn(NamedTuple):
    params: Params
    cells: dict[str, Array]  # the sums of the first turn for Newton's method
    moving: Array
    gain: Array  # of the means, when it was last tested
    number: Array


@dataclass(frozen=True)
class Maximiser:
    """The closed forms at the completions that `expect` sums over."""

    statistics: SufficientStatistics
    held: dict[str, Any]  # for each parameter, the entries that must stay
    expect: Callable[..., Any]
    one_pass: Any  # if so, the scales are taken about the old means

    def __call__(self, first_in_loop: bool) -> Params:
        """Means and scales alternate (ECM). With the `first_in_loop`, a turn is compiled once."""
        if not (plan := self.statistics.plan).rules:
            return {}
        going, last = jnp.array(True), jnp.full((), jnp.inf)
        now = _Turn(
            self.statistics.old, self.statistics.zeros["cells"], going, last, jnp.zeros((), int)
        )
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
        params, scales = now.params, self.statistics.plan.scales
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

    def _gather(self, params: Params) -> Sums:
        statistics, outline = self.statistics, self.statistics.runner.outline
        priors = tuple(site for site in statistics.plan.choices if outline.roles[site] == "prior")
        others = tuple(site for site in statistics.plan.choices if site not in priors)
        sums = self.expect(partial(statistics.of_row, others, params), gradient_at=statistics.zeros)
        if not priors:
            return sums
        prior = jax.grad(partial(statistics.of_row, priors, params))
        return jax.tree.map(
            jnp.add, sums, prior(statistics.zeros, outline.row, outline.any_latents())
        )

    def _entrywise(self, params: Params, sums: Sums) -> Params:
        new, first = {}, offsets(params)
        for rule, totals in zip(self.statistics.plan.sums, sums["entries"], strict=True):
            for name in self.statistics.plan.by(rule):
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

    def _means(self, params: Params, sums: Sums) -> tuple[Params, Array]:
        new, gain = dict[str, Array](), jnp.zeros(())
        for system, (curvature, gradient) in zip(
            self.statistics.plan.systems, sums["systems"], strict=True
        ):
            b = system.block
            gradient, free = gradient.reshape(-1, b)[:-1], self._free(system.names).reshape(-1, b)
            step = solvers.solve(curvature.reshape(-1, b, b)[:-1], gradient, free)
            steps = split(step, {name: params[name].shape for name in system.names})
            new |= {name: params[name] + steps[name] for name in system.names}
            gain += jnp.vdot(step, gradient)
        return new, gain

    def _natural(self, cells: dict[str, Array]) -> Params:
        outline, names = self.statistics.runner.outline, self.statistics.plan.by(NATURAL)
        if not names:
            return {}
        shapes = {name: outline.shapes[name] for name in names}

        def of_state(params: Params, state: Array, cells: dict[str, Array]) -> Array:
            found = self.statistics.terms(cells, params, outline.row, outline.any_latents(state))
            total = jnp.zeros(())
            for site, terms in found.items():
                arguments = [term.argument.value * 1.0 for term in terms]
                counts, totals = cells[site][0, 0], cells[site][:, 1]
                total -= jnp.sum(counts * terms[0].rule.log_partition(*arguments))  # type: ignore[attr-defined]
                total += sum(jnp.sum(a * s) for a, s in zip(arguments, totals, strict=True))
            return total

        @jax.jit
        def q(vector: Array) -> Array:
            at = partial(of_state, self.statistics.old | split(vector, shapes))
            return jax.vmap(at)(outline.each_state, cells).sum()

        start = jnp.concatenate([self.statistics.old[name].ravel() for name in names])
        return split(solvers.newton(q, start, self._free(names)), shapes)

    def _free(self, names: Any) -> Array:
        shapes = self.statistics.runner.outline.shapes
        return ~jnp.concatenate([jnp.broadcast_to(self.held[n], shapes[n]).ravel() for n in names])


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
    statistics = SufficientStatistics(runner, params, plan, tuple(exponential))
    closed = Maximiser(statistics, held, expect, one_pass)(first_in_loop)
    return {name: value for name, value in closed.items() if name not in left}


def over_rows(weights: Array, rows: Any, latents: Any) -> Callable[..., Any]:
    """An `expect` for `maximise`, over rows that are complete."""

    def expect(function: Any, gradient_at: Any) -> Any:
        each = jax.vmap(function, (None, 0, 0))
        return jax.grad(lambda at: weights @ each(at, rows, latents))(gradient_at)

    return expect
