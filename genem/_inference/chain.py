"""The recursions of a hidden Markov chain, over a grid of time x lanes.

All is in logarithms, normalised at each step, so that no state underflows however sharp the
emissions are. The start is one more state, K, whose transitions are the initial distribution.
Lanes are chains that run side by side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp

from genem._statistics.special import log_or

NEVER = -1e30  # for log 0, whose derivatives would be NaN
_MOST_SCALINGS = 10_000


def safe_log(probabilities: Array) -> Array:
    return log_or(probabilities, NEVER)


def pair_posterior(before: Array, transitions: Any, after: Array) -> Array:
    """(K + 1, K, ...), from log p(previous state | the past) and log p(the rest | state)."""
    return jax.nn.softmax(before[:, None] + transitions + after, (0, 1))


class Chain(NamedTuple):
    emissions: Array  # (time, K, lanes): log p(x | state)
    first: Array  # (time, lanes)
    covariates: Any  # (time, ..., lanes), or None
    transitions: Callable[[Any], Array]  # from the covariates of one time: log p, (K + 1, K, lanes)

    def filtered(self) -> tuple[Array, Array, Array]:
        """log p(state | steps so far) before and after each step, and log p(step | the past)."""

        def advance(belief: Array, emission: Array, first: Array, transitions: Array) -> tuple:
            before = _or_start(belief, first)
            joint = logsumexp(before[:, None] + transitions, 0) + emission
            total = logsumexp(joint, 0)
            belief = jnp.maximum(joint - total, NEVER)
            return belief, (before, belief, total)

        before, after, totals = self._scan(advance)
        return before, after, jnp.where(totals < NEVER / 2, -jnp.inf, totals)

    def ahead(self) -> Array:
        """log p(later steps | state), up to a constant for each step."""

        def retreat(ahead: Array, emission: Array, first: Array, transitions: Array) -> tuple:
            earlier = logsumexp(transitions[:-1] + (emission + ahead), 1)
            return jnp.where(first, 0, jnp.maximum(earlier - earlier.max(0), NEVER)), ahead

        return self._scan(retreat, reverse=True)

    def best_path(self) -> Array:
        """Viterbi's, (time, lanes)."""

        def advance(best: Array, emission: Array, first: Array, transitions: Array) -> tuple:
            routes = _or_start(best, first)[:, None] + transitions
            best = routes.max(0) + emission
            return jnp.maximum(best - best.max(0), NEVER), (routes.argmax(0), best.argmax(0))

        def retrace(state: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            origins, last = step
            state = jnp.where(state == len(origins), last, state)  # the next step was a first one
            return jnp.take_along_axis(origins, state[None], 0)[0], state

        origins, last = self._scan(advance)
        beyond = jnp.full_like(last[0], origins.shape[1])
        return jax.lax.scan(retrace, beyond, (origins, last), reverse=True)[1]

    def drawn_path(self, key: Array) -> Array:
        """From the prior, (time, lanes)."""

        def advance(belief: Array, noise: Array, first: Array, transitions: Array) -> tuple:
            state = ((_or_start(belief, first)[:, None] + transitions).max(0) + noise).argmax(0)
            return safe_log(jax.nn.one_hot(state, len(noise), axis=0)), state

        noise = jax.random.gumbel(key, self.emissions.shape)
        return self._replace(emissions=noise)._scan(advance)

    def _scan(self, step: Callable[..., tuple], reverse: bool = False) -> Any:
        @jax.checkpoint  # so that a derivative, too, keeps K numbers for each step and not K x K
        def turn(carry: Array, now: tuple) -> tuple:
            return step(carry, jnp.maximum(now[0], NEVER), now[1], self.transitions(now[2]))

        start = jnp.zeros_like(self.emissions[0])
        return jax.lax.scan(turn, start, self[:3], reverse=reverse)[1]


def _or_start(belief: Array, first: Array) -> Array:
    """(K + 1, lanes): at a first step, the chain is in the start."""
    return jnp.concatenate([jnp.where(first, NEVER, belief), jnp.where(first, 0, NEVER)[None]])


def coupling_bound(before: Array, now: Array, transitions: Array) -> Array:
    """The maximum of E log transitions - KL(pairs ‖ before x now), over pairs with these margins.

    It is found by iterative proportional fitting, whose dual is flat at the solution.
    """
    rows, columns = safe_log(before), safe_log(now)

    def potentials(b: Array) -> tuple[Array, Array]:
        a = -logsumexp(transitions + columns + b, 1)
        return a, -logsumexp(transitions + (rows + a)[:, None], 0)

    def rescale(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        b = potentials(carry[0])[1]
        return b, now @ abs(b - carry[0]), carry[2] + 1

    def unfinished(carry: tuple[Array, Array, int]) -> Array:
        return (carry[1] > 64 * jnp.finfo(now.dtype).eps) & (carry[2] < _MOST_SCALINGS)

    a, b = potentials(jax.lax.while_loop(unfinished, rescale, (0 * now, jnp.ones(()), 0))[0])
    return -before @ a - now @ b
