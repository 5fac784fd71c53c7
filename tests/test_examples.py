"""The files in models/, and the code in the manual."""

import re
import runpy

import numpy as np
import pytest
from common import ANSWERS, ROOT, assert_params, mostly_more
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import genem


def run(name, *arguments):
    return runpy.run_path(str(ROOT / f"models/{name}.py"))["main"](*map(str, arguments))


def test_the_demo(tmp_path, capsys):
    run("faithful", tmp_path / "faithful.png")
    printed = capsys.readouterr().out
    assert f"{ANSWERS['faithful']['log_likelihood']:.6f}" in printed
    assert "Stationarity: maximum" in printed
    assert (tmp_path / "faithful.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.more
def test_the_template(capsys):
    assert_allclose(run("template").log_likelihood, ANSWERS["deaths"]["log_likelihood"], 0, 1e-6)
    assert "No problems found." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "closed"),
    [
        ("blood_groups", True),
        ("tone", True),
        ("sleepstudy", True),
        ("biochemists", False),
        ("lsat", False),
        ("tobin", False),
    ],
)
@pytest.mark.more
def test_a_program_matches_its_reference(name, closed, capsys):
    result, expected = run(name), ANSWERS[name]
    assert result.converged
    assert_allclose(result.log_likelihood, expected["log_likelihood"], 0, 1e-6)
    assert_params(result.params, {key: expected[key] for key in result.params}, rtol=1e-3)
    if name in ("biochemists", "lsat"):
        key = {"biochemists": "coefficients", "lsat": "slope"}[name]
        assert_allclose(result.standard_errors()[key], expected[f"{key}_se"], rtol=1e-3)
    assert ("gradient:" not in capsys.readouterr().out) == closed


def test_dawid_skene_recovers_the_rates(capsys):
    example = runpy.run_path(str(ROOT / "models/dawid_skene.py"))
    params = example["main"]().params
    assert_allclose(params["prevalence"], example["PREVALENCE"], atol=0.02)
    assert_allclose(params["confusion"], example["CONFUSION"], atol=0.05)
    assert "gradient:" not in capsys.readouterr().out


@pytest.mark.more
def test_the_regime_switching_regression_recovers_its_parameters():
    example = runpy.run_path(str(ROOT / "models/regimes.py"))
    result = example["main"]()
    assert result.converged
    p, days = result.params, example["simulate"]()[0]
    belief, total = np.full(2, 0.5), 0
    for t, (market, stress, asset) in enumerate(zip(*days.values(), strict=True)):
        wild = belief @ special.expit(p["wild_logits"] + p["stress_effect"] * stress) if t else 0.5
        joint = [1 - wild, wild] * stats.norm.pdf(asset, p["slopes"] * market, p["sds"])
        belief, total = joint / joint.sum(), total + np.log(joint.sum())
    assert_allclose(result.log_likelihood, total, rtol=1e-10)
    for name, error in result.standard_errors().items():
        assert (abs(p[name] - example["TRUTH"][name]) < 3 * error).all(), name


@pytest.mark.more
def test_intervals_cover_the_truth():
    shares = np.concatenate(list(run("coverage").values()))
    assert ((shares >= 0.93) & (shares <= 0.97)).all()


@pytest.mark.more
@pytest.mark.parametrize("name", ["nile", "vans"])
def test_the_state_space_examples(name, tmp_path):
    assert run(name, tmp_path / "picture.png").converged
    assert (tmp_path / "picture.png").stat().st_size > 10_000


def test_the_four_candidate_table(capsys):
    run("four_candidates")
    assert "8  0.626821484  0.000000014  0.1328" in capsys.readouterr().out


@pytest.mark.more
def test_em_against_kmeans(tmp_path):
    means = run("em_against_kmeans", tmp_path / "three.png")
    by_height = means["k-means"][np.argsort(means["k-means"][:, 1])]
    assert_allclose(by_height, [[0.5, -1.2], [0.5, 1.2]], atol=0.2)
    assert_allclose(means["EM"], [[0, 0], [1, 0]], atol=0.2)


@pytest.mark.more
def test_the_sampling_distribution_has_the_spread_that_theory_gives():
    def outer_scores(x):
        a, b = stats.norm([0, 3]).pdf(x)
        slopes = np.array([a - b, 0.3 * a * x, 0.7 * b * (x - 3)])
        return np.outer(slopes, slopes) / (0.3 * a + 0.7 * b)

    sd = np.linalg.inv(200 * integrate.quad_vec(outer_scores, -10, 13)[0])[0, 0] ** 0.5
    weights = run("sampling_distribution")
    assert len(weights) == 1000
    assert_allclose(weights.mean(), 0.3, atol=0.005)
    assert_allclose(weights.std(), sd, rtol=0.1)


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", mostly_more(PAGES, PAGES[:1]), ids=lambda page: page.name)
def test_the_manual_prints_what_it_says(page, capsys):
    scope = {"__name__": "manual"}
    blocks = re.findall(
        r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page.read_text("utf-8"), re.S
    )
    for code, shown in blocks:
        exec(code, scope)
        # Rounding can change the count by one or two from machine to machine.
        printed, shown = (
            re.sub(r"\d+ updates", "", text) for text in (capsys.readouterr().out, shown)
        )
        assert printed.split() == shown.split()


def test_the_gallery_shows_the_programs_as_they_are():
    maker, page = runpy.run_path(str(ROOT / "docs/make_gallery.py")), ROOT / "docs/gallery.md"
    for entry in maker["ENTRIES"]:
        script = runpy.run_path(str(ROOT / f"models/{entry.script}.py"))
        assert maker["program_of"](script) in page.read_text("utf-8")


def test_the_reference_has_every_public_name():
    shown = set(
        re.findall(r"^::: genem\.(\w+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.M)
    )
    assert shown == {*genem.__all__, "plot", "sklearn"}


def test_the_api_page_lists_the_public_names():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert set(re.findall(r"\w+", " ".join(rows))) == {*genem.__all__, "plot", "sklearn"}
