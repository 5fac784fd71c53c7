"""The pass as two matrix products: for discrete latents, and for nodes that all rows share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params, Weigh
from genem._core.runtime import real
from genem._inference.finite import bayes
from genem._program.e_step import placed
from genem._program.exponential import without_never
from genem._program.passes import GRID_RADIUS
from genem._program.statistics import Factorised, Statistics, unpaired
from genem._statistics.normal_kernel import CentredForm, in_best_forms, work_space

_STRICTNESS = 100  # shared nodes must be this much more accurate than the verdict asks of a rule


class Summed(NamedTuple):
    statistics: Statistics
    error: Array  # of the shared nodes


class ProductKernel:
    def __init__(self, program: Factorised, params: Params, spacing: float = 1) -> None:
        self._program, self._params, outline = program, params, program.runner.outline
        self._grid = _Grid(outline.dimensions, spacing)
        states = jnp.repeat(outline.each_state, len(self._grid.nodes))
        self._points: Any = states
        if outline.continuous:  # as constants, so that the gradient of log p(x) is that of Q
            place = jax.vmap(placed, (None, None, None, 0, 0))
            nodes = jnp.tile(self._grid.nodes, (len(outline.states), 1))
            frozen = jax.lax.stop_gradient(params)
            values, log_jacobians = place(program.runner, frozen, outline.row, states, nodes)
            self._points = (states, values) if outline.discrete else values
            self._log_volumes = log_jacobians + self._grid.log_volume
        self._now = now = program.arguments(params, self._points)
        self._means = [group.means for group in now.normal]
        own = sum(map(work_space, now.normal))
        self.numbers_per_row = now.natural.shape[1] + (own or 2 * len(states))

    def e_step(self, block: Any, weigh: Weigh) -> tuple[Array, Summed]:
        size = jax.tree.leaves(block)[0].shape[-1]
        return self.choose(lambda e_step: e_step(block, weigh), size)

    def choose(self, run: Callable[[Any], tuple[Any, Any]], size: int) -> tuple[Any, Summed]:
        def with_forms(forms: list[CentredForm]) -> tuple[Any, Summed]:
            rest, (statistics, error) = run(lambda *given: self._e_step(forms, *given))
            pairs = zip(forms, statistics.normal, strict=True)
            return rest, Summed(statistics._replace(normal=[f.moments(s) for f, s in pairs]), error)

        gaps = self._program.runner.outline.missing
        return in_best_forms(with_forms, self._now.normal, gaps, size)

    def expected_log_joint(self, summed: Any, params: Params) -> Array:
        statistics, transitions = unpaired(summed)
        return self._program.expected_log_joint(
            statistics.statistics, transitions, params, self._points, self._means
        )

    def m_step(self, summed: Any, fixed: Params) -> Params:
        statistics, transitions = unpaired(summed)
        return self._program.maximise(
            statistics.statistics, transitions, self._params, fixed, self._points, self._means
        )

    def error(self, summed: Any) -> Array:
        return _STRICTNESS * unpaired(summed)[0].error

    def _e_step(self, forms: list[CentredForm], block: Any, weigh: Weigh) -> tuple[Array, Summed]:
        now, features = self._now, self._program.features(block)
        normal = [form.read(values) for form, values in zip(forms, features.normal, strict=True)]
        terms = [log_joint for log_joint, _ in normal] or [now.log_weights[:, None]]
        if now.natural.size:
            terms.append(without_never(now.natural @ features.exponential))
        log_joint = sum(terms, features.base)
        log_likelihood, responsibilities, error = self._weighed(log_joint, weigh)
        statistics = Statistics(
            responsibilities.sum(1),
            (features.exponential @ responsibilities.T).T,
            responsibilities.sum(0) @ features.base,
            [summed(responsibilities) for _, summed in normal],
        )
        return log_likelihood, Summed(statistics, error)

    def _weighed(self, log_joint: Array, weigh: Weigh) -> tuple[Array, Array, Array]:
        """The engine weighs the states. Within each, the nodes are weighed here."""
        if len(self._grid.nodes) == 1:
            return *weigh(log_joint), jnp.zeros(())
        log_terms = log_joint + self._log_volumes[:, None]
        log_terms = log_terms.reshape(-1, len(self._grid.nodes), log_terms.shape[-1])
        of_states, mass = jax.vmap(bayes, (0, None))(log_terms, True)
        log_likelihood, shares = weigh(of_states)
        mass = jnp.where(shares[:, None] == 0, 0, mass)
        error = jnp.vdot(shares, jax.vmap(self._grid.error)(mass))
        return log_likelihood, (shares[:, None] * mass).reshape(log_joint.shape), error


class _Grid:
    """The trapezoidal rule on a ball, whose error falls exponentially with 1 / spacing for a
    smooth integrand (Trefethen and Weideman, 2014). Without dimensions it is one point."""

    def __init__(self, dimensions: int, spacing: float) -> None:
        half = int(GRID_RADIUS / spacing)
        steps = np.array(list(np.ndindex(*[2 * half + 1] * dimensions))) - half
        radii = np.linalg.norm(steps, axis=1)
        steps, radii = steps[radii <= half], radii[radii <= half]
        self.nodes = (steps * spacing).astype(real())
        self.log_volume = dimensions * float(np.log(spacing))
        self._tests = np.vstack([radii > half - 1, (-1.0) ** steps.T]).astype(real())

    def error(self, mass: Array) -> Array:
        """For each row: its mass at the rim, and the squared error of every second node alone."""
        rim, *coarse = self._tests @ mass
        return rim + sum((error / 2) ** 2 for error in coarse)
