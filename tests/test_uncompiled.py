"""Functions that NumPy runs in the place of XLA give what XLA gives."""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import compilations, normal
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose, assert_array_equal

from genem._core import linalg
from genem._core.compiled import NOT_REPEATED, compiled
from genem._core.interpreter import equations_in
from genem._core.runtime import precision
from genem._core.threads import in_order
from genem._core.uncompiled import program
from genem._core.uncompiled.factorisations import FACTORISATIONS
from genem._core.uncompiled.program import _RULES, is_understood

ODD = np.array([-np.inf, -1e30, -3, -2.5, -1, -0.5, 0, 0.25, 1, 2, 7.5, 3e9, 1e30, np.inf, np.nan])
WHOLE = np.array([-7, -2, -1, 0, 1, 3, 8])
CUBE = normal(3, 4, 5)
PLACES = np.array([-9, -1, 0, 2, 2, 3, 11])
MODES = "clip", "fill"


def of_one_number(x):
    plain = lax.abs, lax.ceil, lax.floor, lax.sign, lax.sqrt, lax.rsqrt, lax.square, lax.neg
    curved = lax.exp, lax.expm1, lax.log, lax.log1p, lax.tanh, lax.logistic, lax.is_finite
    rare = lax.erf, lax.erfc, lax.erf_inv, lax.lgamma, lax.digamma
    powers = x**0, x**3, x**-2, lax.sin(x[2:10]), lax.cos(x[2:10]), lax.clamp(-1.0, x, 2.0)
    casts = [x.astype(dtype) for dtype in (bool, np.int32, np.uint8, int, np.float32)]
    return [f(x) for f in (*plain, *curved, *rare)], powers, casts


def of_two_numbers(x):
    a, b = jnp.meshgrid(x, x)
    arithmetic = lax.add, lax.sub, lax.mul, lax.div, lax.max, lax.min, lax.rem
    found = [f(a, b) for f in (*arithmetic, lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge)]
    if x.dtype.kind == "f":
        return found, lax.pow(a[2:11, 2:11], b[2:11, 2:11]), special.xlogy(a, b)
    return found, a & b, a | b, a ^ b, ~a, a // b, lax.select_n(a % 3, a, b, a + b)


def reductions(x):
    sums = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.sort, jnp.argsort
    running = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin
    return (
        [f(x, axis=axis) for f in sums for axis in (0, 2)],
        [f(x, axis, reverse) for f in running for axis, reverse in ((0, True), (2, False))],
        [(x > 0).any((0, 2)), (x > -1).all(1), x[:0].sum(0), jnp.tile(x, (9, 1, 1)).sum((1,))],
        lax.sort((jnp.round(x), x), 1, num_keys=2),
    )


def products(x):
    specifications = "ijk,ijl->ikl", "ijk,ljk->li", "ijk,ijk->j", "ijk,ilm->mjilk"
    mixed = lax.dot(x[0].astype(int), x[1].T.astype(int)), lax.dot(x[0, :, :0], x[0, :0])
    return [jnp.einsum(text, x, x) for text in specifications], mixed


def factorisations(x):
    squares = x.mT @ x + jnp.eye(5)
    (sizes, axes), (q, r) = linalg.eigh(squares), linalg.qr(x.mT)
    return linalg.cholesky(squares), jnp.linalg.cholesky(squares - 1.5), sizes, abs(axes), q, r


def moves(x):
    return (
        [x[::2, 1:3, ::-2], x.T.reshape(6, 10), x[1, :, None], jnp.roll(x, 2, 1), jnp.eye(3, 4, 1)],
        [jnp.concatenate([x, x[:, :1]], 1), jnp.stack([x, -x], 2), jnp.tile(x, (2, 1, 2))],
        [*jnp.split(x, [1, 3], 2), *jnp.unstack(x, axis=1), lax.reshape(x, (60,), (2, 0, 1))],
        [lax.pad(x, 7.0, [(1, 0, 0), (low, 2, 1), (0, 0, 2)]) for low in (1, -1)],
        [jnp.broadcast_to(x[0, :, :1], (2, 4, 5)).sum(2), jnp.where(True, x[0, 0], x) * 0],
        lax.platform_dependent(x, tpu=jnp.sin, default=jnp.cos),
    )


def look_ups(x, i):
    def each(x, i):
        return [
            [x.at[..., i].get(mode=mode), x.at[i, i].get(mode=mode), x.at[i, 1:3].get(mode=mode)]
            for mode in MODES
        ]

    def windows(i):
        return lax.dynamic_slice(x, (i, 1, i), (2, 2, 3)), lax.dynamic_update_slice(
            x, x[:2, :2, :3], (i, 1, i)
        )

    batched = jax.vmap(each)(x, jnp.stack([i, -i, i + 1]))
    return each(x, i), batched, windows(i[0]), windows(i[-1]), jax.vmap(windows)(i)


def changes(x, i):
    def each(x, i):
        return [
            [x.at[i].add(x[0], mode=mode), x.at[..., i].set(1, mode=mode), x.at[i].max(0)]
            for mode in MODES
        ]

    slopes = jax.grad(lambda x: (x[i % 3, :, i % 5] ** 2).sum() + x.prod(0).sum())(x)
    return each(x, i), jax.vmap(each)(x, jnp.stack([i, -i, i + 1])), slopes, x.at[1].apply(jnp.sin)


def draws(key):
    keys = jax.random.split(jax.random.fold_in(key, 5), (2, 3))
    first, again = keys[0, 0], jax.random.wrap_key_data(jax.random.key_data(keys[1]))
    return (
        [jax.random.bits(first, (3, 2), dtype) for dtype in (np.uint8, np.uint32)],
        jax.vmap(lambda key: jax.random.normal(key, (4,)))(again),
        jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(3)),
        [jax.random.permutation(first, 9), jax.random.randint(first, (5,), 0, 7)],
        [jax.random.gamma(first, 2.0, (3,)), jax.random.uniform(jax.random.key(3))],
        [jax.random.key(jnp.array(seed).astype(t)) for seed in (-5, 9) for t in (int, "i4", "u1")],
        jax.random.key(jnp.array(2**30) * 1025),
    )


def loops(x):
    def add(total, row):
        return total * 0.9 + row, (total.sum(), 1)

    def with_invariants(scale):
        return lambda total, row: (total * jnp.tanh(scale) + row, (jnp.tanh(scale), scale))

    def running(choose, start, reverse):
        return lax.scan(lambda last, new: (choose(last, new),) * 2, start, x.ravel(), None, reverse)

    def count(limit):
        return lax.while_loop(lambda c: c[0] < limit, lambda c: (c[0] + 1, c[1] + x), (0, x))

    return (
        [lax.scan(add, x[0], x, reverse=reverse) for reverse in (False, True)],
        [lax.scan(add, x[0], x[:0]), lax.scan(add, 0.0, jnp.tile(x.ravel(), 1000))[0]],
        [running(f, x.mean(), r) for f in (lax.max, lax.min, lax.sub) for r in (False, True)],
        lax.scan(lambda last, new: (lax.max(last, new), last), x.mean(), x.ravel()),
        [count(0), count(3), count(5000), jax.vmap(count)(jnp.arange(3))],
        jax.vmap(jax.vmap(count))(jnp.array([[0, 2, 5], [1, 4000, 0]])),
        [lax.switch((x[0, 0, k] > 0) * 2, [jnp.sin, jnp.cos, jnp.exp], x) for k in range(2)],
        [lax.scan(with_invariants(scale), x[0], x) for scale in (x[1], x[2])],
        lax.map(lambda scale: lax.scan(with_invariants(scale), x[0], x), x),
        jax.checkpoint(jax.nn.relu)(jnp.linalg.cholesky(x[0] @ x[0].T)),
    )


def corners(x, i, keys):
    least, tenths = jnp.log(jnp.finfo(x.dtype).tiny), jnp.full((20_000, 2), 0.1) + 0 * x[0]
    many = jnp.tile(ODD, (4096 // ODD.size + 1, 1))
    return (
        [jnp.exp(least + x) * 1e30 > 0, 1 / jnp.sign(0 * x), x.astype(np.int8) ** 200],
        [tenths.sum(0), tenths[:, 0].astype(np.float32).cumsum()[-1]],
        [jnp.where(tenths[:, :1] < k, x[:2], tenths).sum(0) for k in (0, 1)],
        [jnp.where(tenths < k, x[0], x[1]).sum(0) for k in (0, 1)],
        [jnp.where(many > 0, *cases) for cases in permutations([many, x[0], 0.0, -0.0], 2)],
        [jnp.where(many > 0, many > 1, many < -1), jnp.where(many > 0, many.astype(np.int8), 3)],
        jnp.select([x < k for k in range(70)], [x + k for k in range(70)]),
        jax.random.key_data(keys.at[i].get(mode="fill")),
        jax.ops.segment_sum(x, i, 0),
    )


CASES = [
    (of_one_number, ODD),
    (of_two_numbers, ODD),
    (of_two_numbers, WHOLE),
    (reductions, CUBE),
    (reductions, np.where(CUBE > 1.2, np.nan, CUBE)),
    (products, CUBE),
    (factorisations, CUBE),
    (factorisations, CUBE * [[[1]], [[np.nan]], [[1]]]),
    (moves, CUBE),
    (look_ups, CUBE, PLACES),
    (changes, CUBE, PLACES),
    (draws, jax.random.key(7)),
    (loops, CUBE),
    (corners, WHOLE - 0.5, PLACES, jax.random.split(jax.random.key(0), 3)),
]


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.more)])
@pytest.mark.parametrize("call", CASES, ids=lambda call: call[0].__name__)
def test_numpy_gives_the_results_of_xla(call, dtype):
    function, *arguments = call
    with precision(dtype):
        with compilations() as names:
            found = compiled()(function)(*arguments)
        expected = jax.jit(function)(*arguments)
        assert f"jit({function.__name__})" not in names
        assert jax.tree.structure(found) == jax.tree.structure(expected)
        for place, (a, b) in enumerate(zip(*map(jax.tree.leaves, (found, expected)), strict=True)):
            assert (a.shape, a.dtype) == (b.shape, b.dtype), place
            if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
                a, b = map(jax.random.key_data, (a, b))
            if a.dtype.kind == "f":
                rounding = 1000 * np.finfo(a.dtype).eps
                assert_allclose(a, b, rounding, rounding, err_msg=str(place))
            else:
                assert_array_equal(a, b, str(place))


def test_those_cases_reach_every_rule():
    jaxprs = [jax.make_jaxpr(function)(*arguments).jaxpr for function, *arguments in CASES]
    equations = [*equations_in(*jaxprs)]
    assert not {*_RULES, *FACTORISATIONS} - {equation.primitive.name for equation in equations}
    assert not [e for e in equations if e.primitive.name in _RULES and not is_understood(e)]


def test_much_work_and_what_numpy_cannot_do_are_compiled():
    def printing(x):
        jax.debug.print("")
        return x

    for function, x in [
        (lambda x: jnp.exp(x[:, None] * x).sum(), normal(2000)),
        (lambda x: abs(jnp.fft.fft(x)), normal(4)),
        (lambda x: x + jax.random.normal(jax.random.key(0, impl="rbg")), normal(4)),
        (printing, normal(4)),
    ]:
        with compilations() as names:
            found = compiled()(function)(x)
        assert f"jit({function.__name__})" in names
        assert_allclose(found, function(jnp.asarray(x)), rtol=1e-4)


def test_a_result_is_the_callers_own():
    function, x = compiled()(lambda x: (x, jnp.arange(3))), np.zeros(3, np.float32)
    for result in function(x):
        result[:] = 9
    assert_array_equal(function(x), [[0, 0, 0], [0, 1, 2]])


def test_what_the_given_arguments_decide_is_computed_once(monkeypatch):
    logs, x = [], np.arange(1.0, 4)
    monkeypatch.setitem(_RULES, "log", lambda _: lambda a: logs.append(1) or np.log(a))
    function = compiled(static=(1,))(lambda x, power, y: (jnp.log(x) ** power * y, jnp.log(x)))
    with precision("float64"):
        for first in x, 2 * x:
            of_y = function.given(first, 2)
            for y in np.arange(3.0):
                product, logarithms = of_y(y)
                assert_allclose(product, np.log(first) ** 2 * y, 1e-15)
                assert_allclose(logarithms, np.log(first), 1e-15)
                logarithms[:] = 0
    assert len(logs) == 2


def test_heavy_turns_that_carry_nothing_share_the_cores(monkeypatch):
    @compiled(calls=NOT_REPEATED)
    def nested(x):
        return jax.lax.map(lambda rows: jax.lax.map(lambda row: jnp.exp(row).sum(), rows), x)

    shared, x = [], normal(3, 2, 200_000)
    monkeypatch.setattr(program, "in_order", lambda *a: shared.append(1) or in_order(*a))
    with jax.enable_x64():
        assert_allclose(nested(x), np.exp(x).sum(-1), rtol=1e-12)
    assert len(shared) == 1  # a pool that waited for itself would hang


def test_indices_that_change_between_calls_are_followed():
    moved = compiled()(lambda x, at: (x[:, at], jnp.zeros(5).at[at].add(1)))
    for at in np.int32([[4, 0, 0], [4, 0, 0], [1, 2, 3], [4, 0, 0]]):
        taken, counts = moved(CUBE[0].astype(np.float32), at)
        assert_allclose(taken, CUBE[0][:, at], 1e-6)
        assert_array_equal(counts, np.bincount(at, minlength=5))
