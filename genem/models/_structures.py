"""The covariance structures of Celeux and Govaert (1995): Σₖ = λₖ Dₖ Aₖ Dₖᵀ.

The volume λ, the shape A (diagonal, of determinant 1) and the orientation D are each Equal in all
components, Variable, or the Identity. Covariances here are (K, d, d), or (K, d) if D is I.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem.extend import cholesky, eigh, epsilon

_MOST_ROUNDS = 500


@dataclass(frozen=True)
class Structure:
    volume: str
    shape: str
    orientation: str

    @property
    def code(self) -> str:
        return self.volume + self.shape + self.orientation

    @property
    def dense(self) -> bool:
        return self.orientation != "I"

    @property
    def linear(self) -> bool:
        """Whether the estimate is an average of the scatters."""
        return self.shape == "I" or self.code in ("EEI", "VVI", "EEE", "VVV")

    @staticmethod
    def sizes(d: int) -> tuple[int, int, int]:
        """The free numbers in one volume, one shape and one orientation."""
        return 1, d - 1, d * (d - 1) // 2

    def averaged(self, scatter: Array, weights: Array) -> Array:
        """The estimate if it is such an average, and else the scatters themselves."""
        return self._sized(scatter, weights, scatter) if self.linear else scatter

    def needs_full_rank(self, each: Array) -> Array:
        """Which of these estimates a singular scatter would spoil. A common shape can spare it."""
        if self.linear or self.shape != "E":
            return jnp.ones(len(each), bool)
        return volumes(each) < epsilon() ** 0.5 * volumes(each).max()

    def as_spheres(self, each: Array) -> Array:
        """The nearest spheres, if the structure has those."""
        if self.shape != "I":
            return each
        return jnp.broadcast_to(each.mean(1, keepdims=True), each.shape)

    def estimate(self, scatter: Array, weights: Array, old: Array) -> Array:
        """The covariances that maximise -Σₖ weights[k] (log det Σₖ + trace Σₖ⁻¹ scatter[k])."""
        if self.orientation in ("I", self.shape):  # the shape carries its orientation with it
            return self._sized(scatter, weights, old)
        if self.orientation == "V":  # each component's own axes, the longest matched
            lengths, axes = eigen(scatter)
            return composed(axes, self._sized(lengths, weights, eigen(old)[0]))
        # The common axes have local optima: go on from the old ones, and also start afresh.
        starts = jnp.stack([common_axes(old), eigen(jnp.tensordot(weights, scatter, 1))[1]])
        found = jax.lax.map(lambda axes: self._turned(axes, scatter, weights), starts)
        costs = jax.vmap(lambda each: weights @ jnp.log(volumes(each)))(found)
        return jnp.where(costs[1] < costs[0] - epsilon() ** 0.6, found[1], found[0])

    def _sized(self, scatter: Array, weights: Array, old: Array) -> Array:
        """Volume and shape, for the orientation of `scatter`."""

        def pooled(each: Array) -> Array:
            return jnp.broadcast_to(jnp.tensordot(weights, each, 1), each.shape)

        scatter = self.as_spheres(scatter)
        if self.shape in ("I", self.volume):
            return scatter if self.volume == "V" else pooled(scatter)
        if self.volume == "E":
            return scaled(scatter, weights @ volumes(scatter) / volumes(scatter))

        def alternate(sizes: Array) -> tuple[Array, Array]:
            shape = pooled(scaled(scatter, 1 / sizes))
            new = _mean_ratio(scatter, shape)
            return new, abs(jnp.log(new / sizes)).max()

        sizes = _settled(alternate, volumes(old))
        return scaled(pooled(scaled(scatter, 1 / sizes)), sizes)

    def _turned(self, axes: Array, scatter: Array, weights: Array) -> Array:
        """Shapes for the axes, and the axes turned pair by pair for the shapes (Flury, 1988)."""
        pairs = jnp.array(np.triu_indices(len(axes), 1)).T

        def lengths(turned: Array) -> Array:
            return self._sized(diagonal(turned), weights, diagonal(turned))

        def turn(carry: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], Array]:
            (axes, turned), (i, j) = carry, pair
            own = lengths(turned)
            pull = weights * (1 / own[:, j] - 1 / own[:, i])
            gaps = turned[:, i, i] - turned[:, j, j]
            angle = jnp.arctan2(2 * pull @ turned[:, i, j], pull @ gaps) / 2
            cos, sin = jnp.cos(angle), jnp.sin(angle)
            rotation = jnp.array([[cos, -sin], [sin, cos]])

            def rotated(matrix: Array) -> Array:
                return matrix.at[..., pair].set(matrix[..., pair] @ rotation)

            ratio = jnp.sqrt(own[:, i] / own[:, j])
            change = abs(angle * (ratio - 1 / ratio)).max()
            return (rotated(axes), rotated(rotated(turned).mT)), change

        def sweep(axes: Array) -> tuple[Array, Array]:
            (axes, _), changes = jax.lax.scan(turn, (axes, axes.T @ scatter @ axes), pairs)
            return axes, changes.max()

        axes = _settled(sweep, axes) if len(pairs) else axes
        return composed(axes, lengths(axes.T @ scatter @ axes))

    def stored(self, each: Array) -> Array:
        """The parameter: as in scikit-learn for its four types, and otherwise as here."""
        return {"EEE": each[0], "VII": each[:, 0]}.get(self.code, each)

    def each(self, stored: Array, means: Array) -> Array:
        shape = (*means.shape, means.shape[1]) if self.dense else means.shape
        return jnp.broadcast_to(stored[:, None] if self.code == "VII" else stored, shape)


CODES = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV".split()  # noqa: SIM905
NAMES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}
STRUCTURES = {name: Structure(*NAMES.get(name, name)) for name in [*NAMES, *CODES]}


def diagonal(each: Array) -> Array:
    return jnp.diagonal(each, axis1=1, axis2=2) if each.ndim == 3 else each


def volumes(each: Array) -> Array:
    """The d-th root of each determinant."""
    lengths = diagonal(cholesky(each).factor) ** 2 if each.ndim == 3 else each
    return jnp.exp(jnp.log(lengths).mean(1))


def scaled(each: Array, factors: Array) -> Array:
    return (each.T * factors).T


def composed(axes: Array, lengths: Array) -> Array:
    each = (axes * lengths[:, None]) @ axes.mT
    return (each + each.mT) / 2


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and the axes. As a Rayleigh quotient, a small one is accurate too."""
    axes = eigh(matrices)[1]
    return jnp.sum(axes * (matrices @ axes), -2), axes


def common_axes(each: Array) -> Array:
    """Of covariances that share theirs. An uneven mix parts the axes that one leaves equal."""
    mix = np.random.default_rng(0).uniform(0.5, 1.5, len(each))
    return eigen(jnp.tensordot(jnp.asarray(mix) / volumes(each), each, 1))[1]


def _mean_ratio(scatter: Array, shape: Array) -> Array:
    """trace shape⁻¹ scatter / d."""
    if scatter.ndim == 2:
        return (scatter / shape).mean(1)
    whiten = cholesky(shape[0]).inverse
    return diagonal(whiten @ scatter @ whiten.T).mean(1)


def _settled(step: Any, value: Array) -> Array:
    """Repeat `step`, which returns the next value and a relative change."""

    def repeat(carry: Any) -> Any:
        return *step(carry[0]), carry[2] + 1

    def unfinished(carry: Any) -> Array:
        return (carry[1] > epsilon() ** 0.7) & (carry[2] < _MOST_ROUNDS)

    return jax.lax.while_loop(unfinished, repeat, (value, jnp.ones(()), 0))[0]
