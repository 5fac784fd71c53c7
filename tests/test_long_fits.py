"""The progress bar, Ctrl-C and checkpoints."""

import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
import zoo
from common import ANSWERS, DAYS, DEATHS, DEATHS_START, ROOT, assert_rises
from numpy.testing import assert_allclose, assert_array_equal

import genem
from genem._calls import watching as _watching

OPTIONS = {"weights": DAYS, "init": DEATHS_START, "accelerate": False}
ENDLESS = """
import sys, genem, zoo
from common import DAYS, DEATHS, DEATHS_START
genem.fit(zoo.Poissons(), DEATHS, weights=DAYS, init=DEATHS_START, accelerate=False, tol=0,
          max_iter=10**9, checkpoint=sys.argv[1])
"""


def fit(**options):
    return genem.fit(zoo.Poissons(), DEATHS, **OPTIONS | options)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.more
def test_a_fit_that_is_stopped_resumes_to_the_optimum(how, tmp_path):
    path, command = tmp_path / "fit.npz", [sys.executable, "-c", ENDLESS]
    with subprocess.Popen([*command, path], cwd=ROOT / "tests", stderr=subprocess.PIPE) as process:
        try:
            while not path.exists() and process.poll() is None:
                time.sleep(0.05)
            process.send_signal(how)
            complaint = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (b"KeyboardInterrupt" in complaint) == (how == signal.SIGINT)
    result = fit(checkpoint=path, max_iter=10**6)
    assert result.converged
    assert_allclose(result.log_likelihood, ANSWERS["deaths"]["log_likelihood"], 0, 1e-6)


def test_a_resumed_fit_repeats_no_work_and_keeps_its_history(tmp_path):
    passes = []
    counted = genem.Batches(lambda: passes.append(1) or [DEATHS])
    options = OPTIONS | {"checkpoint": tmp_path / "fit.npz", "tol": 0}
    genem.fit(zoo.Poissons(), counted, max_iter=100, **options)
    passes.clear()
    resumed = genem.fit(zoo.Poissons(), counted, max_iter=110, **options)
    assert len(passes) < 40
    assert resumed.iterations == 110
    assert_allclose(resumed.history, fit(tol=0, max_iter=110).history, rtol=1e-13)


def test_every_start_is_resumed(tmp_path):
    options = {"init": None, "accelerate": True, "checkpoint": tmp_path / "fit.npz"}
    first, resumed = fit(tol=0, max_iter=4, **options), fit(**options)
    assert resumed.converged
    for earlier, later in zip(first.histories, resumed.histories, strict=True):
        assert_array_equal(later[:5], earlier)
        assert_rises(later)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = tmp_path / "fit.npz"
    path.write_bytes((ROOT / "tests/saved/checkpoint.npz").read_bytes())
    resumed = fit(checkpoint=path, tol=0, max_iter=5)
    assert_allclose(resumed.history, fit(tol=0, max_iter=20).history, rtol=1e-13)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"weights": DAYS + 1}, "other data"),
        ({"init": DEATHS_START | {"rates": [1.0, 3.0]}}, "other starts"),
        ({"fixed": {"rates": [1.0, np.nan]}}, "other fixed values"),
    ],
)
def test_the_checkpoint_of_another_fit_is_refused_and_kept(other, message, tmp_path):
    path = tmp_path / "fit.npz"
    fit(checkpoint=path, tol=0, max_iter=3)
    before = path.read_bytes()
    with pytest.raises(genem.InputError, match=message):
        fit(checkpoint=path, **other)
    assert path.read_bytes() == before


def test_a_checkpoint_overwrites_no_other_file(tmp_path):
    genem.save(fit(), tmp_path / "saved.npz")
    (tmp_path / "notes.txt").write_text("mine")
    for name in "saved.npz", "notes.txt":
        with pytest.raises(genem.InputError, match="is not a checkpoint"):
            fit(checkpoint=tmp_path / name)
    with pytest.raises(genem.InputError, match="no such folder"):
        fit(checkpoint=tmp_path / "absent/fit.npz")
    with pytest.raises(genem.InputError, match="outside jit"):
        jax.jit(lambda: fit(checkpoint=tmp_path / "fit.npz"))()


@pytest.mark.parametrize(
    ("progress", "terminal", "slow", "shown"),
    [
        (True, False, False, True),
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
        (False, True, True, False),
    ],
)
def test_the_bar(progress, terminal, slow, shown, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(_watching, "_SLOW", 0 if slow else 1e9)
    fit(progress=progress, tol=0, max_iter=30)
    printed = capsys.readouterr()
    assert ("updates" in printed.err) == shown
    assert ("start 1 of 1: 30 updates" in printed.err) or not progress
    assert not printed.out
