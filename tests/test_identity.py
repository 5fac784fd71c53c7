"""A changed model never gets old code."""

import gc
import os
import threading
from types import ModuleType, SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
import zoo
from common import WAITING, WAITING_START, compilations
from numpy.testing import assert_allclose
from scipy import stats

import genem
from genem import observe, param
from genem.extend import Dynamics, ProgramModel
from genem.models import FourCandidates

DATA = np.array([0.0, 1.0, 5.0])
SCALE, PROJECT = 1.0, ModuleType("project")
PROJECT.settings = ModuleType("project.settings")
PROJECT.settings.scale = 1.0


def test_a_changed_model_is_never_stale(monkeypatch):
    enclosed = {"scale": 1.0}

    class Scaled:
        shared = 1.0

        def __init__(self):
            self.number, self.array, self.nested = 1.0, np.ones(1), SimpleNamespace(scales=[1.0])
            self.on_device = jnp.ones(())

        def scale(self):
            own = self.number * self.array[0] * self.nested.scales[0] * self.on_device
            return own * self.shared * enclosed["scale"] * SCALE * PROJECT.settings.scale

        def log_joint(self, params, x, z):
            return dist.Normal(params["mean"], self.scale()).log_prob(x)

        def posterior(self, params, x):
            return dist.Categorical(jnp.ones(1))

        def m_step(self, params, expect):
            return {"mean": expect(lambda x, z: x) / expect(lambda x, z: 1.0)}

    model = Scaled()
    first = genem.fit(model, [0.0, 2.0], init={"mean": 0})
    changes = [
        lambda: setattr(model, "number", 2.0),
        lambda: model.array.fill(2),
        lambda: model.nested.scales.insert(0, 2.0),
        lambda: setattr(model, "on_device", jnp.full((), 2.0)),
        lambda: setattr(Scaled, "shared", 2.0),
        lambda: enclosed.update(scale=2.0),
        lambda: monkeypatch.setitem(globals(), "SCALE", 2.0),
        lambda: monkeypatch.setattr(PROJECT.settings, "scale", 2.0),
    ]
    for count, change in enumerate(changes, 1):
        change()
        expected = stats.norm(1, 2**count).logpdf([0, 2]).sum()
        assert_allclose(genem.log_likelihood(model, {"mean": 1}, [0.0, 2.0]), expected, rtol=1e-6)
        if count == 1:
            assert_allclose(genem.fit(model, [0.0, 2.0], init={"mean": 0}).log_likelihood, expected)
            assert_allclose(first.score(), stats.norm(1).logpdf([0, 2]))
    with pytest.warns(genem.FitWarning, match="changed since the fit"):
        first.score()


def as_program(scale):
    return genem.program(lambda x: observe("x", dist.Normal(param("mean"), scale()), x))


def as_object(scale):
    class Model:
        def log_joint(self, params, x, z):
            return dist.Normal(params["mean"], scale()).log_prob(x)

        def posterior(self, params, x):
            return dist.Categorical(jnp.ones(1))

    return Model()


def as_own_distribution(scale):
    class Scaled(dist.Normal):
        def log_prob(self, value):
            return dist.Normal(self.loc, scale()).log_prob(value)

    return genem.program(lambda x: observe("x", Scaled(param("mean")), x))


FORMS = [as_program, as_object, as_own_distribution]


def right(scale):
    return stats.norm(1, scale).logpdf(DATA).sum()


@pytest.mark.parametrize("form", FORMS)
def test_a_value_is_followed_wherever_it_is_kept(form, monkeypatch):
    def helper():
        return helper.scale * getattr(PROJECT, "fac" + "tor")[0] * float(os.environ["GENEM_SCALE"])

    helper.scale, model = 1.0, form(helper)
    monkeypatch.setattr(PROJECT, "factor", np.ones(1), raising=False)
    monkeypatch.setenv("GENEM_SCALE", "1")
    changes = [
        lambda: None,
        lambda: setattr(helper, "scale", 2.0),
        lambda: PROJECT.factor.fill(2),
        lambda: monkeypatch.setenv("GENEM_SCALE", "2"),
        lambda: setattr(helper, "scale", 4 + 4e-12),
    ]
    for scale, change in zip([1, 2, 4, 8, 16 + 16e-12], changes, strict=True):
        change()
        assert_allclose(genem.log_likelihood(model, {"mean": 1}, DATA), right(scale), rtol=1e-14)


@pytest.mark.filterwarnings("ignore:The model computed two")
@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize(("first", "last"), [(0, 1), (1, 2), (1, 3), (2, 99)])
def test_another_threads_change_leaves_no_wrong_code_behind(form, first, last):
    """The value is 3 from one reading of it until a later one, and 2 before and after."""
    state = {"scale": 2.0, "readings": 0}

    def scale():
        value = 3.0 if first <= state["readings"] < last else 2.0
        if state["readings"] >= 0:
            other = threading.Thread(target=state.update, kwargs={"scale": value})
            other.start()
            other.join()
            state["readings"] += 1
        return state["scale"]

    model = form(scale)
    genem.log_likelihood(model, {"mean": 1}, DATA)
    for value in 2.0, 3.0:
        state.update(scale=value, readings=-1)
        assert_allclose(genem.log_likelihood(model, {"mean": 1}, DATA), right(value))


@pytest.mark.more
def test_a_change_in_any_member_is_followed():
    now = SimpleNamespace(start=0.0, shift=0.0, prior=0.0, drawn=0.0, power=1)

    class Model:
        def init(self, key, data):
            return {"mean": now.start}

        def log_joint(self, params, x, z):
            return dist.Normal(params["mean"]).log_prob(x)

        def posterior(self, params, x):
            return dist.Categorical(jnp.ones(1))

        def m_step(self, params, expect):
            return {"mean": expect(lambda x, z: [x, x * x][now.power - 1]) / 3 + now.shift}

        def sample(self, params, key):
            return params["mean"] + now.drawn

    model = Model()
    for now.start, now.shift, now.drawn, now.power in [
        (0.0, 0.0, 0.0, 1),
        (1.0, 0.0, 0.0, 1),
        (1.0, 1.0, 0.0, 1),
        (1.0, 1.0, 1.0, 1),
        (1.0, 1.0, 1.0, 2),
    ]:
        expected = np.mean(DATA**now.power) + now.shift
        assert_allclose(genem.step(model, {"mean": 0.0}, DATA)["mean"], expected)
        unmoved = genem.fit(model, DATA, max_iter=0, tol=0, restarts=1)
        assert unmoved.params["mean"] == now.start
        assert_allclose(unmoved.sample(2), [now.start + now.drawn] * 2)


def test_a_changed_derivative_rule_is_followed():
    slope = [1.0]

    @genem.program
    def model(x):
        same = jax.custom_jvp(lambda mean: mean)
        same.defjvp(lambda primals, tangents: (primals[0], slope[0] * tangents[0]))
        observe("x", dist.Laplace(same(param("mean")), 1.0), x)

    for slope[0] in 1.0, 3.0:
        found = jax.grad(lambda mean: genem.log_likelihood(model, {"mean": mean}, DATA))(0.5)
        assert found == slope[0]  # two rows pull up, and one down


def test_optimisers_that_differ_in_a_closure_are_told_apart():
    model, start = as_object(lambda: 1.0), {"mean": 0.0}
    steps = [genem.step(model, start, DATA, optimizer=optax.sgd(rate)) for rate in (1e-4, 1e-3)]
    assert 0 < steps[0]["mean"] < steps[1]["mean"] / 5


def test_bounds_in_a_jax_array_are_followed():
    class Bounded(ProgramModel):
        def describe(self, x):
            mean = param("mean", (), dist.constraints.interval(-1.0, self.most))
            observe("x", dist.Normal(mean), x)

    model = Bounded()
    model.most = jnp.asarray(2.0)
    assert_allclose(genem.log_likelihood(model, {"mean": 1}, DATA), right(1))
    model.most = jnp.asarray(0.5)
    with pytest.raises(genem.InputError, match="must be within"):
        genem.log_likelihood(model, {"mean": 1}, DATA)


def test_a_parameter_may_be_declared_inside_a_loop_of_jax():
    @genem.program
    def model(x):
        mean = jax.lax.fori_loop(0, 2, lambda _, total: total + param("half"), 0.0)
        observe("x", dist.Normal(mean), x)

    assert_allclose(genem.log_likelihood(model, {"half": 0.5}, DATA), right(1))


@pytest.mark.parametrize("form", FORMS[:2])
def test_a_large_global_is_not_read(form):
    class Table:
        def __getitem__(self, index):
            return 2.0

        def __reduce_ex__(self, protocol):
            pytest.fail("it was copied")

    table = Table()
    model = form(lambda: table[0])
    assert_allclose(genem.log_likelihood(model, {"mean": 1}, DATA), right(2))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.more
def test_an_unread_change_compiles_nothing_and_a_result_warns_only_of_a_read_one(form):
    settings = {"scale": 2.0, "unread": 0}
    model = form(lambda: settings["scale"])
    result = genem.fit(model, DATA, init={"mean": 0.0})
    result.score()
    settings["unread"] = 1
    with compilations() as compiled:
        genem.fit(model, DATA, init={"mean": 0.0}).score()
    assert compiled == []
    settings["scale"] = 3.0
    with pytest.warns(genem.FitWarning, match="changed since the fit"):
        result.score()


@pytest.mark.more
def test_a_method_may_call_genem_with_its_own_model():
    class Stepping(zoo.Normals):
        shapes = {name: np.shape(value) for name, value in WAITING_START.items()}

        def init(self, key, data):
            return genem.step(self, WAITING_START, data)

    for _ in range(2):
        result = genem.fit(Stepping(), WAITING, restarts=1)
        assert_allclose(result.params["means"], [54.615, 80.091], atol=1e-3)


def test_a_wrapper_that_delegates():
    class Wrapper:
        def __init__(self, inner):
            self.inner = inner

        def __getattr__(self, name):
            return getattr(self.inner, name)

    result = genem.fit(Wrapper(FourCandidates()), [125, 18, 20, 34])
    assert_allclose(result.params["theta"], (15 + np.sqrt(53809)) / 394, rtol=1e-6)


@pytest.mark.parametrize("kind", ["program", "object"])
def test_old_code_does_not_see_an_array_that_was_since_changed_in_place(kind):
    tables, x = [np.array([0.0, 3.0])], np.array([0.5, 2.0, 4.0])

    def describe(x):
        z = genem.latent("z", dist.Bernoulli(0.5))
        genem.observe("x", dist.Normal(genem.param("a") + jnp.asarray(tables[-1])[z]), x)

    class Shifted:
        def log_joint(self, params, x, z):
            return np.log(0.5) + dist.Normal(params["a"] + jnp.asarray(tables[-1])[z]).log_prob(x)

        def posterior(self, params, x):
            return dist.Categorical(logits=self.log_joint(params, x, jnp.arange(2)))

    model = genem.program(describe) if kind == "program" else Shifted()

    def require_right(rows):
        expected = np.log(stats.norm.pdf(rows[:, None] - 1 - tables[-1]).mean(1)).sum()
        assert_allclose(genem.log_likelihood(model, {"a": 1.0}, rows), expected)

    require_right(x)
    tables.append(tables[0].copy())
    tables[0][:] = 7, 9
    require_right(x)
    require_right(np.tile(x, 20))  # which is traced anew


def as_state_space_object(scale):
    """The level is known to be 0, so the steps are independent."""

    class Model:
        def dynamics(self, params, x):
            return Dynamics(0.0, 1e-20, 0.0, 0.0, 1e-20)

        def log_emission(self, params, x, state):
            return dist.Normal(params["mean"] + state, scale()).log_prob(x)

        def log_joint(self, params, x, z):
            return self.log_emission(params, x, z.state)

    return Model()


@pytest.mark.parametrize(
    ("form", "shape"),
    [
        (as_program, (2,)),
        (as_program, ()),
        (as_object, (2,)),
        (as_own_distribution, (2,)),
        pytest.param(as_object, (), marks=pytest.mark.more),
        pytest.param(as_state_space_object, (2,), marks=pytest.mark.more),
    ],
)
def test_a_numpy_array_is_followed_through_changes_of_value_and_precision(form, shape):
    table = np.full(shape, 1.1)
    model = form(lambda: (jnp.ones(2) * table).mean())
    for dtype in np.float32, np.float32, np.float64, np.float32:
        found = genem.fit(model, DATA, init={"mean": 0.0}, dtype=dtype).log_likelihood
        expected = stats.norm(DATA.mean(), table.mean()).logpdf(DATA).sum()
        assert_allclose(found, expected, rtol=100 * np.finfo(dtype).eps)
        table += 1


@pytest.mark.parametrize("form", [as_program, as_object])
def test_an_old_copy_of_an_array_that_the_user_keeps_alive_is_reported(form):
    table = np.array([1.1, 2.1])
    model = form(lambda: (jnp.ones(2) * table).sum())
    kept = jax.make_jaxpr(lambda: jnp.ones(2) * table)()
    genem.log_likelihood(model, {"mean": 1.0}, DATA, dtype=np.float32)
    table += 1
    with pytest.warns(genem.FitWarning, match="JAX keeps an old copy") as caught:
        genem.log_likelihood(model, {"mean": 1.0}, DATA, dtype=np.float32)
    assert [warning.filename for warning in caught] == [__file__]
    del kept
    found = genem.log_likelihood(model, {"mean": 1.0}, DATA, dtype=np.float32)
    assert_allclose(found, right(5.2), rtol=1e-6)


@pytest.mark.parametrize("form", [as_program, as_object])
def test_a_call_in_another_precision_is_no_change_to_a_results_model(form):
    table = np.array([1.1, 2.1])
    model = form(lambda: (jnp.ones(2) * table).sum())
    result = genem.fit(model, DATA, init={"mean": 0.0})
    genem.log_likelihood(model, result.params, DATA, dtype=np.float32)
    assert_allclose(result.score(), stats.norm(DATA.mean(), 3.2).logpdf(DATA), rtol=1e-12)


def test_an_array_that_compiled_code_holds_costs_other_models_no_compilation():
    table = np.array([1.1, 2.1])
    model = as_own_distribution(lambda: (jnp.ones(2) * table).sum())
    genem.log_likelihood(model, {"mean": 0.0}, DATA)
    doubled = jax.jit(lambda x: 2 * x)
    doubled(1.0)
    genem.log_likelihood(as_program(lambda: 1.0), {"mean": 0.0}, DATA, dtype=np.float32)
    with compilations() as compiled:
        doubled(1.0)
    assert compiled == []


@pytest.mark.parametrize("form", [as_program, as_object])
def test_a_call_leaves_no_old_values_for_the_users_own_code(form):
    table = np.array([1.1, 2.1])
    model = form(lambda: (jnp.ones(2) * table).sum())
    genem.log_likelihood(model, {"mean": 0.0}, DATA, dtype=np.float32)
    gc.collect()
    table += 1
    assert_allclose(jax.jit(lambda: jnp.ones(2) * table)(), table, 1e-6)
