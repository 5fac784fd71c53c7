"""Starting values: drawn by the model, or fitted to a partition."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from genem._core.compiled import NOT_REPEATED, compiled
from genem._core.protocols import Params, takes
from genem._core.runtime import epsilon, namespace, transformed
from genem._core.snapshot import Snapshot
from genem._core.threads import in_order
from genem._data.rows import padded_size
from genem._data.sampling import SAMPLE_SIZE
from genem._engine.expectation import RowWise, e_step
from genem._engine.m_step import checked_closed_form, m_step
from genem._engine.problem import Problem
from genem._inference.kinds import Partition
from genem._parameters.coordinates import chart_of, constraint_of, has_two_bounds, with_fixed
from genem._parameters.read import Shapes, read_values

_SHRINKAGE = 0.01  # of the way back to a start
_DEFAULT_STARTS = 10
_FEW_ROWS = 64  # for which `init` may fail


def usual_starts(model: Snapshot) -> int:
    return getattr(model.restore(), "default_restarts", None) or _DEFAULT_STARTS


def draw(
    model: Snapshot,
    data: Any,
    key: Array,
    given: Params,
    fixed: Params,
    strategy: str | None,
    attempts: range,
    meanwhile: Callable[[Params], None] | None = None,
) -> Params:
    """A start for each of the `attempts`, stacked: by the model's `init` or a named strategy.

    While that is compiled, `meanwhile` gets ones in the shapes of a start.
    """
    arguments = model, data, key, given, fixed, strategy
    draw_one = _draw_compiled.for_calls(usual_starts(model) * NOT_REPEATED)
    try:
        if transformed():
            return jax.lax.map(partial(draw_one, *arguments), jnp.array(attempts))
        draw_one.prepare(*arguments, 0)
        if meanwhile:
            shapes = draw_one.shapes(*arguments, 0)
            meanwhile({name: np.ones(v.shape, v.dtype) for name, v in shapes.items()})
        one = draw_one.given(*arguments)
        shares_cores = draw_one.runs_side_by_side(*arguments, 0)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        if transformed():
            raise
        # Written with NumPy, or with Python's `if`: fine for an eager fit.
        one, shares_cores = partial(_draw_one, *arguments), False

    def on_host(index: int) -> Params:
        return jax.device_get(one(index))

    starts = dict(in_order(on_host, attempts)).values() if shares_cores else map(on_host, attempts)
    return jax.tree.map(lambda *values: np.stack(values), *starts)


def parameter_shapes(model: Snapshot, data: Any, rows: int) -> Shapes | None:
    """What the model's `init` would return for such data, if that is known without running it.

    A fit to so many `rows` has usually made the same trace.
    """
    size = padded_size(rows) if _FEW_ROWS < rows < SAMPLE_SIZE else SAMPLE_SIZE
    sample = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), data)
    try:
        start = _draw_compiled.shapes(model, sample, jax.random.key(0), {}, {}, None, 0)
        return {name: value.shape for name, value in start.items()}
    except Exception:  # if a start is needed, drawing it raises the same error in its place
        return None


def _draw_one(
    snapshot: Snapshot,
    data: Any,
    key: Array,
    given: Params,
    fixed: Params,
    strategy: str | None,
    index: Any,
) -> Params:
    model = snapshot.guarded()
    function = model.init if strategy is None else model.starts[strategy]
    extra = takes(function, given=given, attempt=index, **({"fixed": fixed} if fixed else {}))
    start = function(jax.random.fold_in(key, index), data, **extra)
    start = read_values(start, None, "The result of init")
    return start | read_values(given, {name: v.shape for name, v in start.items()}, "init")


_draw_compiled = compiled(static=(5,))(_draw_one)


@compiled()
def settled(problem: Problem, starts: Params) -> Params:
    """Stacked starts with the fixed values in place, and rounded probabilities summing to 1."""
    model = problem.model

    def settle(start: Params) -> Params:
        for name, value in start.items():
            if constraint_of(model, name) is constraints.simplex:
                chart = chart_of(model, name, value, {})
                off = abs(value.sum(-1) - 1) > 4 * epsilon()
                off &= ~chart.outside(closed=True)
                start[name] = jnp.where(off[..., None], chart.completed(), value)
        return with_fixed(model, start, problem.fixed)

    return jax.vmap(settle)(starts)


def partition_m_step(problem: Problem, params: Params, rough: bool = False) -> Params:
    """The M-step for rows assigned as their labels say. A row labelled -1 is shared equally."""
    return m_step(problem, e_step(problem, params, partition=True), rough=rough)[0]


@compiled()
def fit_partition(problem: Problem, params: Params) -> Params:
    """That M-step twice, as it may take its moments about the old values, which are arbitrary."""
    return jax.lax.fori_loop(0, 2, lambda _, params: partition_m_step(problem, params), params)


def structural_zeros(problem: Problem, start: Params) -> dict[str, Any]:
    """For each probability, or other parameter with two bounds, where it starts at a bound of 0."""
    declared = {name: constraint_of(problem.model, name) for name in start}
    return {
        name: (start[name] == 0) & (np.asarray(getattr(constraint, "lower_bound", 0)) == 0)
        for name, constraint in declared.items()
        if has_two_bounds(constraint)
    }


def with_zeros_of(problem: Problem, params: Params, start: Params) -> Params:
    """With probabilities that are 0 just where those of the `start` are.

    What has probability 0 in a sample or a partition need not in all the data, and EM cannot
    leave 0.
    """
    xp, params = namespace(params, start), dict(params)
    for name, zeros in structural_zeros(problem, start).items():
        value = params[name] + _SHRINKAGE * (start[name] - params[name])
        kept = xp.where(zeros, 0, value)
        if constraint_of(problem.model, name) is constraints.simplex:
            changed = (kept != value).any(-1, keepdims=True)
            kept = xp.where(changed, kept / kept.sum(-1, keepdims=True), kept)
        params[name] = kept
    return params


@compiled(static=(1,))
def closed_form_of_partition(problem: Problem, parts: int) -> Params:
    """As `fit_partition`, for a model without `init`, whose `m_step` needs no old values."""
    expectation = RowWise(Partition(problem.model, np.arange(parts), True), {}, problem.rows)
    return checked_closed_form(expectation.closed_form({}), {})
