"""What XLA is given computes the same as the trace, without calls and constant indices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import normal
from numpy.testing import assert_allclose, assert_array_equal

from genem._core.interpreter import primitives_in
from genem._core.runtime import any_in_batch, precision
from genem._core.simplification import for_compiling

TABLE = normal(6, 4)
ROWS = {
    "all": [0, 1, 2, 3, 4, 5],
    "a run": [2, 3, 4],
    "one": [5],
    "from the end": [-2, -1],
    "shuffled": [3, 0, 5, 1],
    "repeated": [1, 4, 1, 1, 0],
    "beyond the end": [4, 5, 6],
    "before the start": [-7, 0, 1],
}


def run(function, *arguments, dtype="float64"):
    """The results, and how often each primitive occurs."""
    with precision(dtype):
        final = jax.jit(for_compiling(function))
        counts = primitives_in(final.trace(*arguments).jaxpr.eqns)
        found = jax.device_get(final(*arguments))
    return found, {primitive.name: count for primitive, count in counts.items()}


def within(rows):
    rows = np.where(np.array(rows) < 0, np.array(rows) + len(TABLE), rows)
    return rows, (rows >= 0) & (rows < len(TABLE))


@pytest.mark.parametrize("mode", ["clip", "fill"])
@pytest.mark.parametrize("name", ROWS)
def test_a_gather_by_constants(name, mode):
    found, counts = run(lambda x: x.at[jnp.array(ROWS[name])].get(mode=mode), TABLE)
    rows, inside = within(ROWS[name])
    expected = np.where(
        inside[:, None] | (mode == "clip"), TABLE.take(rows, 0, mode="clip"), np.nan
    )
    assert_array_equal(found, expected)
    assert ("gather" not in counts) == (name in ("all", "a run", "one", "from the end"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ROWS)
def test_a_scatter_by_constants_keeps_a_nan_to_its_own_place(name, dtype):
    updates = normal(len(ROWS[name]), 4)
    updates[0, :2] = np.nan, np.inf

    def added(x, updates):
        return x.at[jnp.array(ROWS[name])].add(updates, mode="drop")

    found, counts = run(added, TABLE, updates, dtype=dtype)
    (rows, inside), expected = within(ROWS[name]), TABLE.copy()
    np.add.at(expected, rows[inside], updates[inside])
    assert found.dtype == dtype
    assert_allclose(found, expected, rtol=0, atol=16 * np.finfo(dtype).eps)
    assert ("scatter-add" not in counts) == inside.all()


@pytest.mark.parametrize("size", [2**13, 2**13 + 1, 2**18 + 1])
def test_indices_of_any_number(size):
    def total(x):
        return (x[jnp.arange(size) // 2] * jnp.arange(size)).sum()

    found, _ = run(jax.grad(total), np.ones(size))
    assert_array_equal(found, np.bincount(np.arange(size) // 2, np.arange(size), size))


def test_constants_reach_into_loops_and_branches_but_what_is_carried_is_none():
    def function(x, flag):
        rows = jnp.arange(6) + 0

        def step(carry, scanned):
            total, moving = carry
            return (total + x[rows][moving][scanned], (moving + 1) % 6), None

        (total, _), _ = jax.lax.scan(step, (jnp.zeros(4), rows), rows)
        _, power = jax.lax.while_loop(
            lambda carry: any_in_batch(carry[0] < rows.sum()),
            lambda carry: (carry[0] + rows[5], carry[1] * x[rows]),
            (0, jnp.ones_like(x)),
        )
        return total, power, jax.lax.cond(flag, lambda: jax.nn.relu(x[rows]), lambda: -x)

    (total, power, chosen), counts = run(function, TABLE, True)
    assert_allclose(total, TABLE[2 * np.arange(6) % 6].sum(0))
    assert_allclose(power, TABLE**3)
    assert_array_equal(chosen, np.maximum(TABLE, 0))
    assert (counts["gather"], counts["jit"]) == (1, 1)  # by what moves; the outermost call
    assert not {"custom_jvp_call", "custom_vmap_call"} & counts.keys()


def test_one_function_with_two_sets_of_constants():
    def shifted(offsets):
        return jax.jit(lambda x: x + jnp.asarray(offsets) * 2)

    found, _ = run(lambda x: [shifted(row)(x) for row in TABLE[:2]], TABLE[2])
    assert_allclose(found, TABLE[2] + 2 * TABLE[:2])


def test_zeros_of_both_signs_are_not_one_number():
    found, _ = run(lambda x: x / (jnp.array([1.0, -1.0]) * 0), np.ones(2))
    assert_array_equal(found, [np.inf, -np.inf])


def test_keys_and_effects_are_kept():
    seen = []

    def drawn(x):
        jax.lax.scan(lambda _, i: (jax.debug.callback(seen.append, i), None), None, jnp.arange(2))
        return x + jax.random.normal(jax.random.fold_in(jax.random.key(1), 2), x.shape)

    found, _ = run(drawn, TABLE)
    jax.effects_barrier()
    assert [*map(int, seen)] == [0, 1]
    with precision("float64"):
        assert_allclose(found, drawn(TABLE))
