"""The E-step, as one pass over blocks: row by row, or through the model's kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from genem._core.protocols import PairPosterior, Params, has, takes
from genem._core.runtime import entry, traced
from genem._core.sums import map_over, sum_over
from genem._data.rows import Rows, added, block_size, in_blocks, sum_parts
from genem._engine.problem import Problem
from genem._inference.kinds import Completion, Inference, Totals

_MOST_KEPT = 2**22  # numbers in the completions of all rows


class Expectation(ABC):
    """The data, completed at some parameters."""

    def __init__(self, inference: Inference, params: Params, rows: Rows) -> None:
        self.inference, self.params, self._rows = inference, params, rows

    @property
    @abstractmethod
    def totals(self) -> Totals: ...

    @abstractmethod
    def q(self, params: Params, moving: Collection[str] | None = None) -> Array:
        """The expected complete-data log-likelihood at other parameters.

        It may lack terms that none of the parameters `moving` enters.
        """

    @abstractmethod
    def closed_form(self, fixed: Params, one_pass: Any = False) -> Params:
        """What the model's own M-step returns."""

    @property
    def ignores_fixed(self) -> bool:
        """Whether there is a closed form that is not told of fixed values."""
        model = self.inference.model
        return model.m_step is not None and not model.m_step_takes("fixed")

    def gradient_at_hand(self, names: Collection[str]) -> Params | None:
        """Of Q at these same parameters, if the first pass has summed it."""
        return None

    def prepare_gradient(self, fixed: Params) -> None:  # noqa: B027
        """Notice that a gradient will be wanted for the parameters without a closed form."""

    def faults(self) -> dict[str, Array]:
        return {}


def e_step(problem: Problem, params: Params, partition: bool = False) -> Expectation:
    """With `partition`, the labels alone decide the responsibilities."""
    inference = problem.inference(params, partition)
    kind: Any = KernelEStep if inference.model.block_kernel else RowWise
    kind = Simulated if inference.model.by_importance_sampling else kind
    kind = kind if inference.has_q and problem.direct is None else Direct
    return kind(inference, params, problem.rows)


class RowWise(Expectation):
    """From `log_joint` and `posterior`, vectorised over each block.

    Rows at hand are completed once, however many sums follow, if the result fits in memory. Other
    rows are completed in each pass, so the first pass also sums the likelihood and the gradient.
    """

    def __init__(self, inference: Inference, params: Params, rows: Rows) -> None:
        super().__init__(inference, params, rows)
        self._trace = get_opaque_trace_state()
        self._totals: Totals | None = None
        self._gradient: Params = {}
        self._wanted: Params = {}
        self._kept = [] if rows.partitioned else [self._blocks(r, keep=True) for r in rows.buckets]

    def expect(self, function: Callable[..., Any], gradient_at: Any = None) -> Any:
        """The weighted sum over rows of E[function(x, z) | x].

        With `gradient_at`, the gradient there of that of a scalar `function(point, x, z)`.
        """
        # Results cannot be kept from a call that the model has nested in a loop or a derivative.
        first = self._totals is None and get_opaque_trace_state() == self._trace

        def log_joint(some: Params, x: Any, z: Any) -> Array:
            return self.inference.model.terms_in(some)(self.params | some, x, z)

        def of_block(pair: tuple[Rows, Completion | None]) -> tuple[Any, Any]:
            block = pair[0].as_block()
            done = pair[1] or self._completed(block)

            def total(function: Callable[..., Any], *point: Any) -> Any:
                return self._weighted(lambda x, z: function(*point, x, z), block, done)

            def gradient(function: Callable[..., Any], point: Any) -> Any:
                return jax.grad(lambda point: total(function, point))(point)

            sums = total(function) if gradient_at is None else gradient(function, gradient_at)
            if not first:
                return sums, None
            mismatch = abs(done.mismatch).sum(0)
            totals = Totals.of(
                block.weights, done.log_likelihood, mismatch, done.rule_error, done.variance
            )
            score = gradient(log_joint, self._wanted) if self._wanted else done.score or {}
            return sums, (totals, score)

        def of_blocks(pair: tuple[Rows, Completion | None]) -> tuple[Any, Any]:
            return sum_over(of_block, pair, pair[0].wanted)

        if self._kept:
            kept = [(r, done if first or not done else done.points) for r, done in self._kept]
            sums, more = added(map(of_blocks, kept))
        else:
            sums, more = sum_parts(lambda part: of_blocks(self._blocks(part)), self._rows)
        if first:
            self._totals, self._gradient = more
        return sums

    @property
    def totals(self) -> Totals:
        if self._totals is None:
            self.expect(lambda x, z: ())
        assert self._totals is not None
        return self._totals

    def q(self, params: Params, moving: Collection[str] | None = None) -> Array:
        log_joint = self.inference.model.terms_in(moving)
        return self.expect(lambda x, z: log_joint(params, x, z))

    def closed_form(self, fixed: Params, one_pass: Any = False) -> Params:
        # Within a loop, `expect` cannot sum the likelihood too, and has no reverse derivative.
        may_loop = self._is_completed and traced(one_pass)
        offered = {"fixed": fixed, "one_pass": one_pass, "expect_may_loop": may_loop}
        return self.inference.model.closed_form(self.params, self.expect, **offered)

    @property
    def _is_completed(self) -> bool:
        return bool(self._kept) and all(done is not None for _, done in self._kept)

    def prepare_gradient(self, fixed: Params) -> None:
        if not self._is_completed:
            closed = jax.eval_shape(lambda: self.closed_form(fixed, True))
            self._wanted = {n: value for n, value in self.params.items() if n not in closed}

    def gradient_at_hand(self, names: Collection[str]) -> Params | None:
        _ = self.totals
        return self._gradient if self._gradient.keys() >= set(names) else None

    def _blocks(self, rows: Rows, keep: bool = False) -> tuple[Rows, Completion | None]:
        """Stacked blocks of rows at hand, and their completions if those can be kept."""
        rows = self.inference.for_sums(self.params, rows)
        one = jax.eval_shape(lambda rows: self._complete(entry(rows, 0)), rows)
        blocks = in_blocks(rows, block_size(rows, len(one.mass) * rows.width))
        if not keep or rows.size * sum(leaf.size for leaf in jax.tree.leaves(one)) > _MOST_KEPT:
            return blocks, None
        return blocks, map_over(lambda one: self._completed(one.as_block()), blocks, blocks.wanted)

    def _complete(self, row: Rows) -> Completion:
        return self.inference.complete(self.params, row)

    def _completed(self, block: Rows) -> Completion:
        return jax.vmap(self._complete, -1, -1)(block)

    def _weighted(self, function: Callable[[Any, Any], Any], block: Rows, done: Completion) -> Any:
        weights = done.mass * block.weights  # (points, rows)
        axis: Any
        values, axis = (self.inference.states, None) if done.values is None else (done.values, -1)
        if isinstance(values, tuple):  # all rows share the states, and so what they select
            values, axis = (values[0][:, 0], values[1]), (None, -1)

        def at(x: Any, z: Any, transitions: Any) -> Any:
            return function(x, z if transitions is None else PairPosterior(z, transitions))

        over_points = jax.vmap(at, (None, 0, None), -1)
        terms = jax.vmap(over_points, (-1, axis, -1), -1)(block.data, values, done.transitions)
        # 0 log 0 is 0, but a NaN weight must show.
        return jax.tree.map(
            lambda term: (weights * jnp.where(weights == 0, 0, term)).sum((-2, -1)), terms
        )


class _WithoutClosedForm(Expectation):
    """The model's own M-step maximises another function than this Q."""

    def closed_form(self, fixed: Params, one_pass: Any = False) -> Params:
        return {}

    @property
    def ignores_fixed(self) -> bool:
        return False


class Simulated(_WithoutClosedForm, RowWise):
    """For a likelihood that is estimated by importance sampling.

    Fisher's identity then holds only up to the sampling error. So Q gets a linear term that gives
    it the gradient of the estimate, and the fit converges to a stationary point of that.
    """

    def __init__(self, inference: Inference, params: Params, rows: Rows) -> None:
        super().__init__(inference, params, rows)
        _ = self.totals
        of_q = jax.grad(super().q)(params)
        self._lacking = jax.lax.stop_gradient(jax.tree.map(jnp.subtract, self._gradient, of_q))

    def q(self, params: Params, moving: Collection[str] | None = None) -> Array:
        linear = (jnp.vdot(slope, params[n] - self.params[n]) for n, slope in self._lacking.items())
        return sum(linear, super().q(params, moving))

    def prepare_gradient(self, fixed: Params) -> None:
        pass

    def _completed(self, block: Rows) -> Completion:
        def total(params: Params) -> tuple[Array, Completion]:
            done = jax.vmap(partial(self.inference.complete, params), -1, -1)(block)
            return Totals.of(block.weights, done.log_likelihood).log_likelihood, done

        score, done = jax.grad(total, has_aux=True)(self.params)
        return done._replace(score=jax.lax.stop_gradient(score))


class Direct(_WithoutClosedForm):
    """The likelihood itself in the place of Q, as in ECME (Liu and Rubin, 1994)."""

    @cached_property
    def totals(self) -> Totals:
        return self._totals_at(self.params)

    def q(self, params: Params, moving: Collection[str] | None = None) -> Array:
        return self._totals_at(params).log_likelihood

    def _totals_at(self, params: Params) -> Totals:
        scores = partial(self.inference.scores, params)
        return sum_parts(lambda part: Totals.of(part.weights, scores(part)), self._rows)


class KernelEStep(Expectation):
    """From the model's `block_kernel`. After one pass, nothing needs the data again."""

    def __init__(self, inference: Inference, params: Params, rows: Rows) -> None:
        super().__init__(inference, params, rows)
        assert inference.model.block_kernel is not None
        self._kernel = kernel = inference.model.block_kernel(params)
        usual = (1 if inference.states is None else len(inference.states)) + rows.width**2 // 4

        def choose(run: Callable[[Any], Any]) -> Any:
            # Each choice compiles a chain's recursions again, unless the host makes it when needed.
            if has(kernel, "choose") and (rows.partitioned or not rows.steps):
                return kernel.choose(run, rows.size)
            return run(kernel.e_step)

        numbers = getattr(kernel, "numbers_per_row", None) or usual
        self._totals, self._statistics = inference.through_kernel(params, rows, choose, numbers)
        if has(kernel, "error"):
            self._totals = self._totals._replace(rule_error=kernel.error(self._statistics))

    @property
    def totals(self) -> Totals:
        return self._totals

    def q(self, params: Params, moving: Collection[str] | None = None) -> Array:
        return self._kernel.expected_log_joint(self._statistics, params)

    def closed_form(self, fixed: Params, one_pass: Any = False) -> Params:
        if not has(self._kernel, "m_step"):
            return {}
        return self._kernel.m_step(self._statistics, **takes(self._kernel.m_step, fixed=fixed))

    @property
    def ignores_fixed(self) -> bool:
        return has(self._kernel, "m_step") and not takes(self._kernel.m_step, fixed=None)

    def faults(self) -> dict[str, Array]:
        return self._kernel.faults(self._statistics) if has(self._kernel, "faults") else {}
