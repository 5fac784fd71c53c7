"""The E-step, as one pass over blocks: row by row, or through the model's tuned kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from genem._core.protocols import PairPosterior, Params, has, has_kernel, is_hard, takes
from genem._core.runtime import by_precision, entry, epsilon
from genem._data.rows import Rows, block_limit, block_size, sum_blocks, sum_parts
from genem._engine.completion import (
    ChainMessages,
    Completion,
    complete,
    is_listed,
    listed_states,
    log_transitions,
)
from genem._engine.sequential import in_context, through_kernel
from genem._inference.finite import allowed_by, bayes
from genem._inference.smoothing import in_best_form


class Totals(NamedTuple):
    """Weighted sums over the rows."""

    log_likelihood: Array
    magnitude: Array  # of its terms, which sets its rounding error
    mismatch: Array  # between the posterior and the joint
    rule_error: Array  # of the quadrature

    def posterior_faults(self, observations: Array) -> dict[str, Array]:
        tolerance = by_precision(1e-5, 1e-2) * observations
        return {
            "posterior disagrees with log_joint: log p(x, z) - log p(z | x) depends on z": (
                self.mismatch > tolerance
            ),
            "the quadrature is inaccurate: the posterior has several modes or too much skew, or a "
            "program has too few nodes, which genem.program(nodes=...) sets": (
                self.rule_error > tolerance
            ),
        }


class Expectation(ABC):
    """The data, completed at some parameters."""

    @property
    @abstractmethod
    def totals(self) -> Totals: ...

    @abstractmethod
    def q(self, params: Params) -> Array:
        """The expected complete-data log-likelihood at other parameters."""

    @abstractmethod
    def closed_form(self, fixed: Params) -> Params:
        """What the model's own M-step returns."""

    def faults(self) -> dict[str, Array]:
        return {}


def e_step(model: Any, params: Params, rows: Rows, partition: bool = False) -> Expectation:
    """With `partition`, the labels alone decide the responsibilities."""
    kind = Tuned if has_kernel(model) and not (partition and rows.steps) else RowWise
    return kind(model, params, rows, listed_states(model, params, rows), partition)


class RowWise(Expectation):
    """From `log_joint` and `posterior`, vectorised over each block."""

    def __init__(
        self, model: Any, params: Params, rows: Rows, states: Any, partition: bool = False
    ) -> None:
        self._in_context = partial(in_context, model, params, partition=partition)
        self._observations = rows.total
        rows = rows if rows.partitioned else self._in_context(rows)
        self._model, self._params, self._rows = model, params, rows
        self._states, self._partition = states, partition
        self._listed = not params or is_listed(model, params, rows)
        self._trace = get_opaque_trace_state()
        self._totals: Totals | None = None
        one = jax.eval_shape(lambda data: self._complete(entry(data, 0), None), rows.data)
        self.block_size = block_size(rows, len(one.mass) * rows.width)
        # Data that fit one block are completed once, however many sums follow.
        one_block = self.block_size == rows.size and not rows.partitioned
        self._kept = self._completed(rows.as_block()) if one_block else None

    def expect(self, function: Callable[..., Any], gradient_at: Any = None) -> Any:
        """The weighted sum over rows of E[function(x, z) | x].

        With `gradient_at`, the gradient there of that of a scalar `function(point, x, z)`.
        """

        def of_block(block: Rows) -> tuple[Any, Totals]:
            done = self._kept or self._completed(block)
            weights = done.mass * block.weights  # (points, rows)
            axis: Any
            values, axis = (self._states, None) if done.values is None else (done.values, -1)

            if isinstance(values, tuple):  # all rows share the states, and so what they select
                values, axis = (values[0][:, 0], values[1]), (None, -1)

            def total(*point: Any) -> Any:
                def at(x: Any, z: Any, moves: Any) -> Any:
                    return function(*point, x, z if moves is None else PairPosterior(z, moves))

                over_points = jax.vmap(at, (None, 0, None), -1)
                terms = jax.vmap(over_points, (-1, axis, -1), -1)(block.data, values, done.moves)
                # 0 log 0 is 0, but a NaN weight must show.
                return jax.tree.map(
                    lambda term: (weights * jnp.where(weights == 0, 0, term)).sum((-2, -1)), terms
                )

            sums = total() if gradient_at is None else jax.grad(total)(gradient_at)
            mismatch = abs(done.mismatch).sum(0)
            return sums, _totals(block, done.log_likelihood, mismatch, done.rule_error)

        sums, totals = sum_parts(
            lambda part: sum_blocks(of_block, self._in_context(part), self.block_size), self._rows
        )
        # The likelihood rides along with the first pass, unless the model has nested the call.
        if self._totals is None and get_opaque_trace_state() == self._trace:
            self._totals = totals
        return sums

    @property
    def totals(self) -> Totals:
        if self._totals is None:
            self.expect(lambda x, z: ())
        assert self._totals is not None
        return self._totals

    def q(self, params: Params) -> Array:
        return self.expect(lambda x, z: self._model.log_joint(params, x, z))

    def closed_form(self, fixed: Params) -> Params:
        if not has(self._model, "m_step"):
            return {}
        return self._model.m_step(
            dict(self._params), self.expect, **takes(self._model.m_step, fixed=fixed)
        )

    def _complete(self, x: Any, label: Any) -> Completion:
        if self._partition and self._listed:
            indifferent, moves = jnp.zeros(len(self._states)), None
            if isinstance(label, ChainMessages):  # EM could never leave a count of 0
                label, moves = label.label, label.moves(0) + 1e-3 / self._observations
            mass = bayes(indifferent, allowed_by(label, self._states))[1]
            return Completion(None, mass, jnp.zeros(()), indifferent, jnp.zeros(()), moves)
        return complete(self._model, self._params, self._states, x, label)

    def _completed(self, block: Rows) -> Completion:
        return jax.vmap(self._complete, -1, -1)(block.data, block.labels)


class Tuned(Expectation):
    """From the model's `block_kernel`. After one pass, nothing needs the data again."""

    def __init__(
        self, model: Any, params: Params, rows: Rows, states: Any, partition: bool = False
    ) -> None:
        self._kernel = kernel = model.block_kernel(params)
        usual = len(states) + rows.width**2 // 4
        numbers = getattr(kernel, "numbers_per_row", None) or usual

        def of_block(e_step: Any, block: Rows) -> tuple[Totals, Any]:
            def weigh(log_joint: Array) -> tuple[Array, Array]:
                log_likelihood, responsibilities = bayes(
                    jnp.zeros_like(log_joint) if partition else log_joint,
                    allowed_by(block.labels, states),
                    is_hard(model) and not partition,
                )
                return log_likelihood, responsibilities * block.weights

            log_likelihood, statistics = e_step(block.data, weigh)
            return _totals(block, log_likelihood), statistics

        def of_rows(e_step: Any) -> tuple[Totals, Any]:
            return sum_blocks(partial(of_block, e_step), rows, block_size(rows, numbers))

        def of_sequences(form: Any, e_step: Any) -> tuple[Any, Any]:
            def of_part(part: Rows) -> tuple[Any, Any]:
                sums, steps, scores = through_kernel(e_step, form, part, block_limit(numbers))
                return (_totals(steps, scores), sums.moves), sums.z

            return sum_parts(of_part, rows)

        def chosen(run: Callable[[Any], Any]) -> Any:
            # Each choice compiles the recursions again, unless the host makes it when needed.
            if has(kernel, "choose") and (rows.partitioned or not rows.steps):
                return kernel.choose(run, rows.size)
            return run(kernel.e_step)

        if rows.steps:
            moves = log_transitions(model, params, entry(rows.data, 0))
            (self._totals, counts), sums = in_best_form(
                lambda form: chosen(partial(of_sequences, form)), moves, rows.steps.source.size
            )
            self._statistics = PairPosterior(sums, counts)
        else:
            self._totals, self._statistics = chosen(of_rows)

    @property
    def totals(self) -> Totals:
        return self._totals

    def q(self, params: Params) -> Array:
        return self._kernel.expected_log_joint(self._statistics, params)

    def closed_form(self, fixed: Params) -> Params:
        return self._kernel.m_step(self._statistics, **takes(self._kernel.m_step, fixed=fixed))

    def faults(self) -> dict[str, Array]:
        return self._kernel.faults(self._statistics) if has(self._kernel, "faults") else {}


def _totals(
    block: Rows, log_likelihood: Array, mismatch: Any = 0.0, rule_error: Any = 0.0
) -> Totals:
    beyond_rounding = jnp.maximum(mismatch - 64 * epsilon() * abs(log_likelihood), 0)
    terms = log_likelihood, abs(log_likelihood), beyond_rounding, rule_error
    return Totals(*((block.weights * jnp.where(block.weights == 0, 0, t)).sum() for t in terms))
