"""The block pass for mixtures of normal distributions.

There are two forms. The centred one takes each component's deviations, and is accurate anywhere.
The raw one is two matrix products with the monomials of a row, and is several times faster, but it
loses (distance / scale)² x epsilon. Each update takes the raw form only if that loss cannot show.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from genem._core.protocols import Params, Weigh
from genem._core.runtime import by_precision, epsilon
from genem._statistics.incomplete import Completed, Incomplete, Patterns, observed_deviations
from genem._statistics.normal import Components, Moments, diagonal

T = TypeVar("T")

_LEAST_RAW_NUMBERS = 2048  # fewer save less than the form costs to compile
_MOST_RAW_COLUMNS = 128  # of a full covariance, whose monomials grow with their square


class CentredForm:
    """For rows (d, B). With `gaps`, the covariances are diagonal, and NaN cells are left out."""

    def __init__(self, now: Components, gaps: bool = False) -> None:
        self._now, self._gaps = now, gaps

    def read(self, block: Array) -> tuple[Array, Callable[[Array], Any]]:
        """log p(x, k), and a function from responsibilities to statistics that add up."""
        deviations, gaps = _known_deviations(block, self._now.means, self._gaps), jnp.isnan(block)
        log_joint = self._now.log_joint_of(deviations)
        if self._gaps:
            log_joint += self._now.column_log_volumes @ gaps

        def statistics(responsibilities: Array) -> Moments:
            moments = self._now.moments_of(deviations, responsibilities)
            return moments._replace(known=responsibilities @ ~gaps.T if self._gaps else None)

        return log_joint, statistics

    def moments(self, statistics: Any) -> Moments:
        return statistics


class RawForm(CentredForm):
    """log p(x, k) = peaks[k] + natural[k] @ (yᵢ yⱼ), for y = (1, x - centre) and i ≤ j."""

    def __init__(self, now: Components, gaps: bool = False) -> None:
        super().__init__(now, gaps)
        d = now.means.shape[1]
        self._centre = jax.lax.stop_gradient(jax.nn.softmax(now.log_weights) @ now.means)
        self._offsets = offsets = now.means - self._centre
        self._pairs = i, j = np.triu_indices(d) if now.dense else (np.arange(d), np.arange(d))
        if now.dense:
            linear = jnp.einsum("kij,kj->ki", now.precisions, offsets)
            quadratic = now.precisions[:, i, j] * np.where(i == j, 1, 2)
        else:
            linear, quadratic = now.precisions * offsets, now.precisions
        self._pooled = now.spherical and not gaps
        quadratic = quadratic[:, :1] if self._pooled else quadratic
        constants = -linear * offsets / 2
        self._peaks = now.log_weights if gaps else now.peaks
        natural = [constants.sum(-1, keepdims=True) * (not gaps), linear, -quadratic / 2]
        if gaps:  # each known cell brings its own part of the constant
            natural.append(constants - now.column_log_volumes)
        self._natural = jnp.concatenate(natural, -1)

        loss = (diagonal(now.precisions) * (offsets**2 + diagonal(now.covariances))).mean(-1)
        self.accurate = loss.max() * epsilon() < by_precision(1e-12, 2e-5)

    def read(self, block: Array) -> tuple[Array, Callable[[Array], Array]]:
        monomials = self._monomials(block)
        log_joint = self._peaks[:, None] + self._natural @ monomials
        return log_joint, lambda responsibilities: monomials @ responsibilities.T

    def moments(self, statistics: Array) -> Moments:
        d, (i, j) = len(self._centre), self._pairs
        squares = 1 if self._pooled else len(i)
        counts, first, second, known = jnp.split(statistics.T, [1, 1 + d, 1 + d + squares], 1)
        second = jnp.repeat(second / d, d, 1) if self._pooled else second
        if self._now.dense:
            position = np.empty((d, d), int)
            position[i, j] = position[j, i] = np.arange(len(i))
            second = second[:, position]
        moments = Moments(counts[:, 0], first, second, known if self._gaps else None)
        return moments.about(self._offsets)

    def _monomials(self, block: Array) -> Array:
        d, (i, j) = len(block), self._pairs
        y = _known_deviations(block, self._centre, self._gaps)
        ones = jnp.ones_like(y[:1])
        if not self._now.dense:
            squares = (y**2).sum(0, keepdims=True) if self._pooled else y**2
            return jnp.concatenate([ones, y, squares, *[~jnp.isnan(block)] * self._gaps])
        y = jnp.concatenate([ones, y])
        return y[np.r_[np.zeros(d + 1, int), i + 1]] * y[np.r_[: d + 1, j + 1]]


def in_best_forms(
    run: Callable[[list[CentredForm]], T], mixtures: Sequence[Components], gaps: bool, rows: int
) -> T:
    """`run` with a form for each of `mixtures`, for a pass over that many rows."""

    def centred() -> T:
        return run([CentredForm(now, gaps) for now in mixtures])

    columns = sum(now.means.shape[1] for now in mixtures)
    if any(map(_is_too_wide, mixtures)) or rows * columns < _LEAST_RAW_NUMBERS:
        return centred()
    raw = [RawForm(now, gaps) for now in mixtures]
    accurate = jnp.array([form.accurate for form in raw]).all()
    return jax.lax.cond(accurate, lambda: run([*raw]), centred)


def work_space(now: Components) -> int:
    """The numbers for each row of a block."""
    count, columns = now.means.shape
    monomials = columns * (columns + 3) // 2 if now.dense else 2 * columns
    return count * columns if _is_too_wide(now) else 2 * count + monomials


def _is_too_wide(now: Components) -> bool:
    return now.dense and now.means.shape[1] > _MOST_RAW_COLUMNS


def _known_deviations(block: Array, means: Array, gaps: bool) -> Array:
    return observed_deviations(block, means) if gaps else block - means[..., None]


class NormalKernel:
    """A `Kernel` for a mixture of normal distributions, to which a subclass adds `m_step`.

    Its statistics are the `Moments` of the completed rows, about the current means.

    Args:
        params: the current parameters.
        components: a function from any parameters to their `Components`.
        patterns: what `patterns_of` gave for the data.

    Example:
        >>> class MeansOnly(NormalKernel):
        ...     def m_step(self, moments):
        ...         return {"means": self.params["means"] + moments.averaged.first}
    """

    def __init__(
        self,
        params: Params,
        components: Callable[[Params], Components],
        patterns: Patterns | None = None,
    ) -> None:
        self.params, self._components, self._now = params, components, components(params)
        self._gaps = patterns is not None and not self._now.dense
        self._incomplete = Incomplete(self._now, patterns) if patterns and self._now.dense else None
        self.numbers_per_row = work_space(self._now)
        if self._incomplete and patterns and patterns.known is not None:
            self.numbers_per_row = max(self._now.covariances.size, len(patterns.known))

    def e_step(self, block: Array, weigh: Weigh) -> tuple[Array, Moments]:
        """For a block (d, B): log p(x) of each row, and the moments. See `Kernel`."""

        def usual() -> tuple[Array, Moments]:
            return self._in_best_form(lambda e_step: e_step(block, weigh), block.shape[1])

        def with_gaps(completed: Completed) -> tuple[Array, Moments]:
            log_likelihood, responsibilities = weigh(completed.log_joint)
            return log_likelihood, completed.moments(self._now, responsibilities)

        return self._incomplete.either(block, usual, with_gaps) if self._incomplete else usual()

    def choose(self, run: Callable[[Any], tuple[T, Any]], size: int) -> tuple[T, Moments]:
        """Call `run` with the fastest form of `e_step` that is accurate for so many rows."""
        return run(self.e_step) if self._incomplete else self._in_best_form(run, size)

    def _in_best_form(self, run: Callable[[Any], tuple[T, Any]], size: int) -> tuple[T, Moments]:
        def with_forms(forms: list[CentredForm]) -> tuple[T, Moments]:
            def e_step(block: Array, weigh: Weigh) -> tuple[Array, Any]:
                log_joint, statistics = forms[0].read(block)
                log_likelihood, responsibilities = weigh(log_joint)
                return log_likelihood, statistics(responsibilities)

            rest, statistics = run(e_step)
            return rest, forms[0].moments(statistics)

        rest, moments = in_best_forms(with_forms, [self._now], self._gaps, size)
        if moments.known is None:
            return rest, moments
        # A missing cell is completed: it has the component's mean and variance.
        missing = (moments.counts[:, None] - moments.known) * self._now.covariances
        return rest, moments._replace(second=moments.second + missing, known=None)

    def expected_log_joint(self, statistics: Moments, params: Params) -> Array:
        """Q at other parameters, from the moments of `e_step`."""
        other = self._components(params)
        return other.expected_log_joint(statistics.about(other.means - self._now.means))
