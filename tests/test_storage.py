"""`save` and `load`."""

import io
import json
import warnings
import zipfile
from dataclasses import fields, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import polars as pl
import pytest
from common import ANSWERS, FAITHFUL, FAITHFUL_START, ROOT, WAITING, mixture_log_joint
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import special, stats

import genem
from genem import InputError, models
from genem._core import archive
from genem._storage import recipes

# Files of version 1, which every later genem must read. Never write them again.
SAVED = ROOT / "tests/saved"
FRAME = pl.DataFrame(FAITHFUL, ["eruptions", "waiting"])


def waits(family=dist.Normal, k=2):
    @genem.program
    def two_waits(minutes):
        weights = genem.param("weights", (k,), dist.constraints.simplex)
        means = genem.param("means", (k,))
        sds = genem.param("sds", (k,), dist.constraints.positive)
        z = genem.latent("z", dist.Categorical(weights))
        genem.observe("wait", family(means[z], sds[z]), minutes)

    return two_waits


class Shifted:
    """z ~ Bernoulli(1/2), and x ~ N(z * shift, sd²)."""

    def __init__(self, sd):
        self.sd = sd

    def log_joint(self, params, x, z):
        return jnp.log(0.5) + dist.Normal(z * params["shift"], self.sd).log_prob(x)

    def posterior(self, params, x):
        return dist.Categorical(logits=self.log_joint(params, x, jnp.arange(2)))

    def m_step(self, params, expect):
        return {"shift": expect(lambda x, z: z * x) / expect(lambda x, z: 1.0 * z)}


@pytest.fixture(scope="module")
def fitted():
    fixed = {"means": [[2.0, np.nan], [np.nan, np.nan]]}
    model = models.GaussianMixture(2, prior=True)
    return genem.fit(model, FRAME, init=FAITHFUL_START, fixed=fixed)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.npz"


def again(result, path, model=None):
    genem.save(result, path)
    return genem.load(path, model)


def edited(path, change=None, **members):
    """The version-1 fit of Old Faithful, with another header or other members."""
    arrays = dict(np.load(SAVED / "faithful.npz"))
    header = json.loads(str(arrays["header"]))
    (change or dict)(header)
    np.savez(path, **arrays | {"header": json.dumps(header)} | members)
    return path


def test_every_field_survives(fitted, path):
    loaded = again(again(fitted, path), path)
    names = {field.name for field in fields(fitted)} - {"_model", "_data", "_findings"}
    for name in [*names, "status", "message", "columns", "aic", "bic"]:
        assert_equal(getattr(loaded, name), getattr(fitted, name), err_msg=name)
        assert type(getattr(loaded, name)) is type(getattr(fitted, name)), name
    assert loaded._fixed
    assert loaded.histories
    with pytest.raises(InputError, match="keeps no data"):
        loaded.predict()
    assert max(array.size for array in np.load(path).values()) < len(FAITHFUL)


def test_a_default_prior_stays_that_of_the_fitted_data(fitted, path):
    prior = again(fitted, path)._fitted_model().bind(FAITHFUL[:5] * np.nan).prior
    assert_allclose(prior.mean, FAITHFUL.mean(0), rtol=1e-12)
    assert_allclose(prior.scale, np.cov(FAITHFUL.T) / 2, rtol=1e-12)


def test_a_bad_status_keeps_its_words(fitted, path):
    faults = {"part {} is {{odd}}": np.ones(12, bool), "a {}": np.array([False, True])}
    findings = fitted._findings._replace(faults=faults, cautions=faults)
    result = replace(fitted, _status=np.int32(genem.Status.DEGENERATE), _findings=findings)
    loaded = again(result, path)
    assert loaded.status == genem.Status.DEGENERATE
    assert loaded.message == result.message
    assert "a 1; part 0 is {odd}" in loaded.message


@pytest.mark.parametrize(
    "model",
    [
        models.GaussianMixture(3, "VEV"),
        models.KnownVarianceMixture(2, [1.0, 2.5]),
        models.KMeans(np.int64(4)),
        models.FourCandidates(),
        models.FactorAnalysis(2, "isotropic"),
        models.Mixture(2, dist.Bernoulli),
        models.HiddenMarkov(2, {"a/b": dist.Gamma, 7: dist.Categorical}, {7: 3}),
    ],
    ids=lambda model: type(model).__name__,
)
def test_each_included_model_is_rebuilt(model, path):
    archive.write(path, {"recipe": recipes.recipe_of(model)})
    assert recipes.made(archive.read(path)["recipe"]) == model


def test_version_1_of_a_gaussian_mixture():
    loaded = genem.load(SAVED / "faithful.npz")
    assert loaded.converged
    assert_allclose(loaded.log_likelihood, ANSWERS["faithful"]["log_likelihood"], 0, 1e-6)
    expected = special.softmax(mixture_log_joint(loaded.params, FAITHFUL), axis=1)
    assert_allclose(loaded.posterior(FRAME["waiting", "eruptions"]), expected, atol=1e-12)


def test_version_1_of_a_mixture_with_text_and_a_known_argument(path):
    # Saved unfitted, at these values, with a Binomial of 5 trials and a Categorical.
    weights, hits, colours = [0.25, 0.75], [0.2, 0.6], np.array([[0.5, 0.3, 0.2], [0.1, 0.1, 0.8]])
    loaded = again(genem.load(SAVED / "survey.npz"), path)
    assert loaded.status == genem.Status.MAX_ITER
    rows = pl.DataFrame({"colour": ["red", "green"], "hits": [4, 0]})
    joint = weights * stats.binom.pmf([[4], [0]], 5, hits) * colours[:, [2, 1]].T
    assert_allclose(loaded.score(rows), np.log(joint.sum(1)), rtol=1e-12)
    assert set(loaded.sample(200)["colour"]) == {"blue", "green", "red"}
    emission = {"hits": partial(dist.Binomial, total_count=5), "colour": dist.Categorical}
    assert genem.load(path, models.Mixture(2, emission)).columns == ("hits", "colour")


def test_version_1_of_a_program(path):
    loaded = again(genem.load(SAVED / "waits.npz", waits()), path, waits())
    expected = ANSWERS["faithful_waiting"]["log_likelihood"]
    assert_allclose(loaded.score(WAITING).sum(), expected, 0, 1e-6)


@pytest.mark.parametrize(
    ("name", "model", "message"),
    [
        ("waits", None, "two_waits, whose code is not in the file"),
        ("waits", waits(k=3), r"not the model that was saved.*\(3,\)"),
        ("waits", waits(dist.Laplace), "or has been edited"),
        ("waits", Shifted(1.0), "Shifted is not the model that was saved"),
        ("faithful", models.GaussianMixture(2, "VVE"), "other arguments"),
        ("faithful", Shifted(1.0), "Shifted is not the model that was saved"),
    ],
)
def test_another_model_is_refused(name, model, message):
    with pytest.raises(InputError, match=message):
        genem.load(SAVED / f"{name}.npz", model)


def test_a_model_object_in_float32(path):
    data = np.float32([0, 0.5, 4, 5])
    result = genem.fit(Shifted(1.0), data, init={"shift": 3.0}, dtype=np.float32)
    loaded = again(result, path, Shifted(1.0))
    assert loaded.log_likelihood.dtype == loaded.params["shift"].dtype == np.float32
    assert_array_equal(loaded.predict(data), [0, 0, 1, 1])
    with pytest.raises(InputError, match="or has been edited"):
        genem.load(path, Shifted(1.1))


def test_a_family_of_the_users_is_not_taken_for_numpyros():
    with pytest.raises(recipes.NotIncluded):
        recipes.recipe_of(models.Mixture(2, type("Poisson", (dist.Poisson,), {})))


def test_a_failed_save_leaves_the_old_file(fitted, path, monkeypatch):
    path.write_bytes(b"old")
    monkeypatch.setattr(np.lib.format, "write_array", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        genem.save(fitted, path)
    with pytest.raises(InputError, match="batched"):
        genem.save(jax.tree.map(lambda leaf: np.stack([leaf] * 2), fitted), path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]


def test_damage_anywhere_is_an_error_or_harmless(path):
    whole = (SAVED / "faithful.npz").read_bytes()
    expected = genem.load(SAVED / "faithful.npz").params
    for place in range(2, len(whole), 97):
        path.write_bytes(whole[:place])
        with pytest.raises(InputError, match="truncated"):
            genem.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            found = genem.load(path).params
        except InputError:
            continue
        assert_equal(found, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(version=2), "newer genem"),
        (lambda header: header.update(format="other"), "not a fit that genem saved"),
        (lambda header: header.pop("params"), "lacks 'params'"),
        (lambda header: header.update(status="happy"), "damaged"),
        (lambda header: header["model"]["recipe"].update(call="eval"), "needs 'eval'"),
        (lambda header: header["model"].update(recipe={"family": "util"}), "needs 'util'"),
        (lambda header: header["model"]["recipe"]["arguments"].update(components=10**9), "larger"),
    ],
)
def test_a_header_that_cannot_be_used(path, change, message):
    with pytest.raises(InputError, match=message):
        genem.load(edited(path, change))


def test_foreign_files(path):
    with pytest.raises(InputError, match="Cannot read"):
        genem.load(path)
    np.savez(path, x=FAITHFUL)
    for foreign in path, ROOT / "README.md":
        with pytest.raises(InputError, match="not a fit that genem saved"):
            genem.load(foreign)


def test_a_pickle_is_not_run(path):
    class Loud:
        def __reduce__(self):
            return warnings.warn, ("it ran",)  # which fails a test

    with pytest.raises(InputError, match="not a plain array"):
        genem.load(edited(path, history=np.array([Loud()])))


def test_claims_of_size_are_not_believed(path):
    np.savez_compressed(path, header=np.zeros(50_000_000, np.uint8))
    with pytest.raises(InputError, match="too large"):
        genem.load(path)
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<U9", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("header.npy", claim.getvalue())
    with pytest.raises(InputError, match="size that it claims"):
        genem.load(path)
