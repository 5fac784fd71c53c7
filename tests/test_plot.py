"""What is drawn, against SciPy and plain NumPy."""

import subprocess
import sys
from dataclasses import replace
from itertools import combinations

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from common import (
    DAYS,
    DEATHS,
    FAITHFUL,
    FAITHFUL_START,
    GAPS,
    ROOT,
    mixture_log_joint,
    mixture_log_likelihood,
    normal,
)
from hmmlearn.hmm import GaussianHMM
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import genem
from genem import plot
from genem.models import GaussianMixture, HiddenMarkov, KMeans, Mixture

NAMES = ["eruption", "wait"]
COUNTS = np.random.default_rng(0).integers(4, size=len(FAITHFUL))
CHAIN = {
    "initial": np.array([1.0, 0.0]),
    "transitions": np.array([[0.9, 0.1], [0.3, 0.7]]),
    "loc": np.array([0.0, 2.0]),
    "scale": np.array([1.0, 0.5]),
}
SEQUENCES = [normal(40) + 1, normal(9, seed=1), 2 * normal(20, seed=2)]


@pytest.fixture(scope="module")
def faithful():
    return genem.fit(GaussianMixture(2), pd.DataFrame(FAITHFUL, columns=NAMES), restarts=3)


@pytest.fixture(scope="module")
def given(faithful):
    """A result at chosen parameters, which spares compiling a fit."""

    def result(model, params, data, weights=None):
        with genem._calls.call.prepare_call(model, data, params=params) as call:
            own = {"_model": call.problem.snapshot, "_data": (data, None, weights)}
        return replace(faithful, params=params, _schema=None, **own)

    return result


def drawn(function, *arguments, **options):
    ax = Figure().subplots()
    assert function(*arguments, **options, ax=ax) is ax
    ax.figure.draw_without_rendering()
    return ax


def line(ax, label):
    (found,) = (artist for artist in ax.lines if artist.get_label().startswith(label))
    return found.get_xydata().T


def bars(ax):
    return np.array([(b.get_x(), b.get_width(), b.get_height()) for b in ax.containers[0]]).T


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_ellipse(patch, mean, covariance):
    angles = np.arange(7)
    rim = patch.get_patch_transform().transform(np.c_[np.cos(angles), np.sin(angles)]) - mean
    assert_allclose((rim @ np.linalg.inv(covariance) * rim).sum(1), stats.chi2(2).ppf(0.95))


def test_matplotlib_loads_only_for_pictures():
    code = "import sys, genem; assert not {'matplotlib', 'sklearn'} & set(sys.modules);"
    code += "sys.modules['matplotlib'] = None; genem.plot"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert 'pip install ".[plot]"' in done.stderr


def test_the_trace_has_each_start_once(faithful):
    ax = drawn(plot.trace, faithful)
    assert len(ax.lines) == 3
    assert_allclose(line(ax, "best")[1, -1], mixture_log_likelihood(faithful.params, FAITHFUL))

    best, collapse = np.array([-9.0, -3, -2]), np.array([-8.0, -4, 500])
    runs = {"history": best, "iterations": 2, "histories": (best - 1, collapse, best)}
    ax = drawn(plot.trace, replace(faithful, **runs))
    assert_array_equal(line(ax, "other starts (1)"), [range(3), best - 1])
    assert_array_equal(line(ax, "degenerate or rejected (1)")[1], collapse)
    assert -2 < ax.get_ylim()[1] < 5


def test_the_density_of_one_column_is_the_margin(faithful):
    ax = drawn(plot.density, faithful, GAPS, column="wait")
    (x, total), p = line(ax, "fit"), faithful.params
    sds = p["covariances"][:, 1, 1] ** 0.5
    parts = p["weights"] * stats.norm.pdf(x[:, None], p["means"][:, 1], sds)
    assert_allclose(total, parts.sum(1))
    assert_allclose(line(ax, "component 1")[1], parts[:, 1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("wait", "density")

    (left, width, height), seen = bars(ax), GAPS[~np.isnan(GAPS[:, 1]), 1]
    assert_allclose(height, np.histogram(seen, [*left, left[-1] + width[-1]], density=True)[0])
    assert_allclose([left % 1, width % 1], [[0.5] * len(left), [0] * len(left)])  # whole minutes
    assert f"data, without the {1 - len(seen) / len(GAPS):.0%} missing" in key(ax)


def test_a_histogram_takes_weights_for_copies(faithful):
    wild = np.where(COUNTS[:, None] == 0, 1e6, FAITHFUL)
    weighted = drawn(plot.density, faithful, wild, weights=COUNTS)
    assert_allclose(bars(weighted), bars(drawn(plot.density, faithful, wild.repeat(COUNTS, 0))))
    _, width, height = bars(drawn(plot.density, faithful, bins=[1, 2, 3]))
    assert_allclose(width @ height, np.mean(FAITHFUL[:, 0] <= 3))


def test_counts_get_probabilities(given):
    params = {"weights": np.array([0.4, 0.6]), "rate": np.array([1.2, 2.7])}
    ax = drawn(plot.density, given(Mixture(2, dist.Poisson), params, DEATHS, DAYS))
    expected = stats.poisson.pmf(DEATHS[:, None], params["rate"]) @ params["weights"]
    assert_allclose(line(ax, "fit"), [DEATHS, expected])
    assert_allclose(bars(ax), [DEATHS - 0.5, np.ones(10), DAYS / DAYS.sum()])
    assert ax.get_ylabel() == "probability"


def test_clusters_show_membership_doubt_and_weight(faithful):
    ax, p = drawn(plot.clusters, faithful, weights=COUNTS), faithful.params
    shares = special.softmax(mixture_log_joint(p, FAITHFUL), 1)
    per_copy = []
    for k, (dots, patch) in enumerate(zip(ax.collections, ax.patches, strict=True)):
        own = (shares.argmax(1) == k) & (COUNTS > 0)
        assert_array_equal(dots.get_offsets(), FAITHFUL[own])
        assert_array_equal(np.array(dots.get_linewidths()) > 0, shares[own, k] < 0.9)
        assert dots.get_facecolor()[:, 3].argmin() == shares[own, k].argmin()
        assert_ellipse(patch, p["means"][k], p["covariances"][k])
        per_copy.extend(dots.get_sizes() / COUNTS[own])
    assert_allclose(per_copy, per_copy[0])
    assert [ax.get_xlabel(), ax.get_ylabel()] == NAMES
    assert "under 90% sure" in key(ax)


def test_a_row_with_a_gap_is_a_tick(faithful):
    frame = pd.DataFrame(GAPS, columns=NAMES)[NAMES[::-1]]
    ax, gaps = drawn(plot.clusters, faithful, frame), np.isnan(GAPS)
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == (~gaps.any(1)).sum()
    for axis, marker in (0, 2), (1, 1):
        ticks = [t.get_xydata()[:, axis] for t in ax.lines if t.get_marker() == marker]
        alone = GAPS[gaps[:, 1 - axis] & ~gaps[:, axis], axis]
        assert_array_equal(np.sort(np.concatenate(ticks)), np.sort(alone))


def test_pairs_have_the_ellipses_of_the_model(given):
    means, variances, data = normal(2, 6), np.exp(normal(2, 6, seed=1)), normal(30, 6, seed=2)
    params = {"weights": np.full(2, 0.5), "means": means, "covariances": variances}
    result = given(GaussianMixture(2, "diag"), params, data)
    ax = drawn(plot.clusters, result, columns=[4, 0, 2])
    for panel, pair in zip(ax.child_axes, map(list, combinations([4, 0, 2], 2)), strict=True):
        assert [panel.get_xlabel(), panel.get_ylabel()] == [f"column {j}" for j in pair]
        assert_ellipse(panel.patches[1], means[1, pair], np.diag(variances[1, pair]))
    assert drawn(plot.clusters, result).get_legend().get_title().get_text() == "5 of 6 columns"


def test_a_regression_has_ellipses_of_rows_and_no_density(given):
    @genem.program
    def lines(row):
        z = genem.latent("z", dist.Categorical(np.full(2, 0.5)))
        genem.observe("y", dist.Normal(genem.param("slopes", 2)[z] * row["x"], 1), row["y"])

    (y, x), slopes = normal(2, 30), np.array([-1.0, 2.0])
    result = given(lines, {"slopes": slopes}, {"y": y, "x": x})
    share = special.softmax(stats.norm.logpdf(y, np.outer(slopes, x)), 0)[0]
    centred = np.c_[y, x] - (mean := share @ np.c_[y, x] / share.sum())
    spread = share * centred.T @ centred / share.sum()
    assert_ellipse(drawn(plot.clusters, result).patches[0], mean, spread)
    for column in "xy":
        with pytest.raises(genem.InputError, match="covariate"):
            drawn(plot.density, result, column=column)


def test_states_are_those_of_hmmlearn(given):
    peer = GaussianHMM(2)
    peer.startprob_, peer.transmat_ = CHAIN["initial"], CHAIN["transitions"]
    peer.means_, peer.covars_ = CHAIN["loc"][:, None], CHAIN["scale"][:, None] ** 2
    steps = np.concatenate(SEQUENCES[::2])[:, None]
    path, shares = peer.predict(steps, [40, 20]), peer.predict_proba(steps, [40, 20])

    result = given(HiddenMarkov(2, dist.Normal), CHAIN, SEQUENCES, [1, 0, 3])
    ax = drawn(plot.states, result)
    assert_allclose(line(ax, "state 1"), [np.flatnonzero(path), steps[path == 1, 0]])
    assert_allclose(ax.child_axes[0].patches[0].get_data().values, shares[:, 0], atol=1e-12)
    assert [segment[0, 0] for segment in ax.collections[0].get_segments()] == [39.5]

    x, total = line(drawn(plot.density, result), "fit")
    occupancy = np.average(shares, 0, np.repeat([1, 3], [40, 20]))
    assert_allclose(total, stats.norm.pdf(x[:, None], CHAIN["loc"], CHAIN["scale"]) @ occupancy)


def test_the_criterion_has_a_line_for_each_kind():
    models = [GaussianMixture(k, kind) for k in (3, 1, 2) for kind in ("full", "tied")]
    scores = np.array([np.nan, 5, 9, 8, 4, 6])
    ax = drawn(plot.criterion, genem.Selection("bic", models, [], scores, []))
    assert_array_equal(line(ax, "full"), [[1, 2, 3], [9, 4, np.nan]])
    assert_array_equal(line(ax, "tied"), [[1, 2, 3], [8, 6, 5]])
    assert_array_equal(line(ax, "best"), [[2], [4]])
    assert line(ax, "no score")[0] == [3]

    unlike = [GaussianMixture(2), HiddenMarkov(2, dist.Normal)]
    ax = drawn(plot.criterion, genem.Selection("aic", unlike, [], scores[1:3], []))
    assert ax.get_xticklabels()[1].get_text() == "HiddenMarkov(states=2, emission=Normal)"


@pytest.mark.parametrize(("along", "start"), [("means[0,1]", 75), ("weights[0]", 0.9)])
def test_each_bound_touches_and_is_climbed(given, along, start):
    def log_joint(value):
        moved = {"weights": [value, 1 - value]}
        if along != "weights[0]":
            moved = {"means": [[2.5, value], [4, 75]]}
        return mixture_log_joint(FAITHFUL_START | moved, FAITHFUL)

    result = given(GaussianMixture(2), FAITHFUL_START, FAITHFUL, COUNTS + 1)
    ax, now = drawn(plot.bound, result, along=along, start=start, updates=2), start
    x, curve = line(ax, "log-likelihood")
    inside = (x > 0) & (x < 1) if along == "weights[0]" else np.isfinite(x)
    assert np.isnan(curve[~inside]).all()
    joints = np.array([log_joint(value) for value in x[inside]])
    assert_allclose(curve[inside], special.logsumexp(joints, 2) @ (COUNTS + 1))
    circles = [artist.get_xydata() for artist in ax.lines if artist.get_marker() == "o"]
    for t in range(2):
        q = special.softmax(log_joint(now), 1)
        expected = (q * joints + special.entr(q)).sum(2) @ (COUNTS + 1)
        assert_allclose(line(ax, f"bound {t + 1}")[1, inside], expected)
        assert_allclose(circles[t], [[now, special.logsumexp(log_joint(now), 1) @ (COUNTS + 1)]])
        mass = q[:, 0] * (COUNTS + 1)  # the start's covariances are diagonal
        share, mean = mass.sum() / (COUNTS + 1).sum(), mass @ FAITHFUL[:, 1] / mass.sum()
        now = share if along == "weights[0]" else mean


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (plot.density, {"column": "height"}, "'eruption', 'wait'"),
        (plot.states, {"column": 2}, "no column 2"),
        (plot.density, {"bins": [3, 1]}, "rising edges"),
        (plot.clusters, {"columns": [0, "eruption"]}, "different columns"),
        (plot.bound, {"along": "means", "start": 1}, r"'covariances\[0, 0, 0\]'"),
        (plot.bound, {"along": "weights[0]", "start": 2}, "probabilities"),
        (plot.trace, {"ax": "left"}, "matplotlib Axes"),
        (plot.criterion, {}, "genem.select"),
    ],
)
def test_a_mistake_is_named(faithful, function, options, cause):
    with pytest.raises(genem.InputError, match=cause):
        function(faithful, **options)


def test_hard_em_has_no_density(given):
    with pytest.raises(genem.InputError, match="Hard EM"):
        plot.density(given(KMeans(2), {"means": FAITHFUL[:2]}, FAITHFUL))
