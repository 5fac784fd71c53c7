"""New rows from a model."""

import numbers
from typing import Any

import jax
import numpy as np
from jax import Array

from genem._calls.call import prepare_call_at, read_key
from genem._core.compiled import compiled
from genem._core.errors import InputError
from genem._core.protocols import Params, has, is_chain, takes
from genem._core.runtime import entry, precision, to_host, transformed
from genem._core.snapshot import Snapshot, snapshot
from genem._data.rows import padded_size
from genem._data.table import Table
from genem._engine.problem import Problem


def sample(model: Any, params: Params, n: Any, seed: Any, data: Any, **options: Any) -> Any:
    """`n` rows, with any covariates from random rows of `data`; without `n`, one for each."""
    if not has(model, "sample"):
        raise InputError("To sample, the model needs a method sample(params, key) for one row.")
    if not (isinstance(n, numbers.Integral) and int(n) >= 0) and (n is not None or data is None):
        raise InputError(f"n must be a Python integer, 0 or more, not {n!r}.")
    sequential = is_chain(model)
    if n is not None and (data is None or sequential or not takes(model.sample, x=None)):
        with precision(options["dtype"]), snapshot(model) as frozen:
            draw = _sequence if sequential and n else _independent_rows
            return to_host(draw(frozen, params, read_key(seed), None, int(n)))
    with prepare_call_at(model, params, data, spread=n is not None, **options) as (call, params):
        key, frozen, table = read_key(seed), call.problem.snapshot, call.table
        if sequential:
            return call.table.as_given(_along(call.problem, params, key))
        rows = call.whole.data if n is None else table.drawn(jax.random.fold_in(key, 1), int(n))
        return _independent_rows(frozen, params, key, rows, len(table) if n is None else int(n))


def _independent_rows(model: Snapshot, params: Params, key: Array, rows: Any, count: int) -> Any:
    """More are drawn, so that similar counts share compiled code. The first do not change."""
    size = padded_size(count) if count and not transformed() else count
    rows = entry(rows, np.minimum(np.arange(size), count - 1)) if size > count else rows
    return entry(to_host(_rows(model, params, key, rows, size)), slice(count))


@compiled(static=(4,))
def _rows(
    model: Snapshot, params: Params, key: Array, rows: Any, count: int, path: Any = None
) -> Any:
    draw = model.guarded().sample

    def one(key: Array, x: Any, state: Any) -> Any:
        return draw(params, key, **takes(draw, x=x, state=state))

    return jax.vmap(one)(jax.random.split(key, count), rows, path)


def _drawn_path(problem: Problem, params: Params, key: Array) -> Array:
    inference: Any = problem.inference(params)
    return inference.drawn_path(params, problem.rows, key)


@compiled()
def _along(problem: Problem, params: Params, key: Array) -> Any:
    keys, rows = jax.random.split(key), problem.rows
    path = _drawn_path(problem, params, keys[0])
    return _rows(problem.snapshot, params, keys[1], rows.data, rows.size, path)


@compiled(static=(4,))
def _sequence(model: Snapshot, params: Params, key: Array, _: None, count: int) -> Any:
    """Without covariates, any rows of the right shape serve to draw the path."""
    keys = jax.random.split(key)
    anything = _rows(model, params, key, None, count, np.zeros(count, int))
    rows = Table(anything, np.ones(count), None, np.array([count])).rows()
    path = _drawn_path(Problem(model, rows, {}, model), params, keys[0])[:count]
    return _rows(model, params, keys[1], None, count, path)
