"""The command `genem`. Only one test starts a process, since each would compile anew."""

import csv
import io
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from common import ANSWERS, FAITHFUL, ROOT, assert_params, in_order, mixture_log_joint
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import genem
from genem._cli import main
from genem._cli.catalogue import MODELS, make_model

REFERENCE = {key: ANSWERS["faithful"][key] for key in ("weights", "means", "covariances")}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """In a folder with the sample files and the saved fits."""
    for file in *ROOT.glob("genem/datasets/*.csv"), *ROOT.glob("tests/saved/*.npz"):
        shutil.copy(file, tmp_path)
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


def table(text):
    return {name: cells for name, *cells in zip(*csv.reader(io.StringIO(text)), strict=True)}


def test_a_fit_with_every_output(run, tmp_path):
    rows = "".join(f"=p{i};{a};{b}\n".replace(".", ",") for i, (a, b) in enumerate(FAITHFUL))
    (tmp_path / "in.csv").write_text("Geysir\n\nWer;Länge;Pause\n" + rows, "cp1252")
    status, out, err = run("fit in.csv -k 2 --json --save f --assignments a.csv --plot p.PNG")
    found = json.loads(out)
    assert (status, found["status"], found["columns"]) == (0, "converged", ["Länge", "Pause"])
    assert_allclose(found["log_likelihood"], ANSWERS["faithful"]["log_likelihood"], 0, 1e-6)
    params = {name: np.array(value) for name, value in found["params"].items()}
    assert_params(in_order(params), REFERENCE, rtol=1e-5)
    assert "Used 272 rows of 'Länge', 'Pause'.\nLeft out: 'Wer' (text)." in err
    assert (tmp_path / "p.PNG").read_bytes().startswith(b"\x89PNG")

    written = (tmp_path / "a.csv").read_text("utf-8-sig")
    columns, shares = table(written), special.softmax(mixture_log_joint(params, FAITHFUL), axis=1)
    assert columns["Wer"][0] == "'=p0"
    assert_array_equal(np.array(columns["Länge"], float), FAITHFUL[:, 0])
    assert_array_equal(np.array(columns["component"], int), shares.argmax(1))
    assert_allclose(np.array(columns["probability_1"], float), shares[:, 1], atol=1e-12)
    assert run("predict f in.csv")[:2] == (0, written)


def test_the_summary_goes_to_stdout_alone(run):
    status, out, err = run("fit faithful.csv -k 2 --covariance full --columns 1,WAITING --seed 3")
    assert status == 0
    assert f"Log-likelihood {ANSWERS['faithful']['log_likelihood']:.4f}" in out
    assert "means[0, waiting]" in out
    assert err == "Used 272 rows of 'eruptions', 'waiting'.\n"


def test_a_range_chooses_by_bic(run):
    found = json.loads(run("fit faithful.csv -k 1..2 --json")[1])
    one = stats.multivariate_normal(FAITHFUL.mean(0), np.cov(FAITHFUL.T, bias=True))
    totals = np.array([one.logpdf(FAITHFUL).sum(), ANSWERS["faithful"]["log_likelihood"]])
    bics = np.array([5, 11]) * np.log(272) - 2 * totals
    assert_allclose([row["bic"] for row in found["selection"]], bics, 0, 1e-5)
    assert found["k"] == 2


@pytest.mark.more
def test_a_poisson_mixture_with_weights(run):
    _, out, err = run("fit deaths.csv -k 2 --model poisson --weights days --json")
    assert_allclose(json.loads(out)["log_likelihood"], ANSWERS["deaths"]["log_likelihood"], 0, 1e-6)
    assert "'days' (the weights)" in err


def test_a_fit_that_fails_is_printed_and_has_status_1(run, tmp_path):
    (tmp_path / "line.csv").write_text("x,y\n" + "".join(f"{x},{2 * x}\n" for x in FAITHFUL[:, 1]))
    status, out, err = run("fit line.csv -k 2 --json")
    assert (status, json.loads(out)["status"]) == (1, "degenerate")
    assert "Warning: The fit is degenerate" in err


def test_every_name_makes_a_different_model():
    sigmas = {"known-variance": 1.0}
    assert len({make_model(name, 1, None, sigmas.get(name), 2) for name in MODELS}) == len(MODELS)


@pytest.mark.more
def test_four_candidates_and_a_state_space_model(run, tmp_path):
    (tmp_path / "poll.csv").write_text("a,b,c,d\n125,18,20,34\n")
    found = json.loads(run("fit poll.csv -k 1 --model four-candidates --json")[1])
    assert_allclose(found["params"]["theta"], (15 + 53809**0.5) / 394)
    out = run("fit macro.csv -k 1 --model state-space --json --plot p.png --assignments a.csv")[1]
    assert_allclose(json.loads(out)["log_likelihood"], ANSWERS["macro"]["log_likelihood"], 0, 1e-6)
    assert len(table((tmp_path / "a.csv").read_text("utf-8-sig"))["factor_0"]) == 202


@pytest.mark.parametrize(
    "content", ["WAITING,x,eruptions\n54,a,1.8\n85,b,4.5\n", "1.8\t54\n4.5\t85\n"]
)
def test_predict_matches_columns_by_name_or_else_by_place(run, tmp_path, content):
    (tmp_path / "new.csv").write_text(content)
    short = genem.load("faithful.npz").params["means"][:, 0].argmin()
    found = table(run("predict faithful.npz new.csv")[1])["component"]
    assert found == [str(short), str(1 - short)]


def test_predict_codes_text_as_the_fit_did(run, tmp_path):
    (tmp_path / "new.csv").write_text("colour,hits\nred,4\n\ngreen,0\n")
    _, out, err = run("predict survey.npz new.csv")
    joint = [0.25, 0.75] * stats.binom.pmf([[4], [0]], 5, [0.2, 0.6]) * [[0.2, 0.8], [0.3, 0.1]]
    assert_allclose(np.array(table(out)["probability_0"], float), joint[:, 0] / joint.sum(1))
    assert "the saved fit did not converge" in err
    (tmp_path / "new.csv").write_text("colour,hits\nred,4\n\npink,0\n")
    assert "line 4: 'pink' is not among" in run("predict survey.npz new.csv")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: command"),
        ("fit faithful.csv", "required: -k"),
        ("fit faithful.csv -k 0", "not a positive number"),
        ("fit faithful.csv -k 6..1", "such as 1..6"),
        ("fit faithful.csv -k 300", "fewer than the 300 components"),
        ("fit absent.csv -k 2", "absent.csv: No such file"),
        ("fit faithful.csv -k 2 --columns height", "no column 'height', only 'eruptions'"),
        ("fit faithful.csv -k 2 --columns 1,eruptions", "twice"),
        ("fit iris.csv -k 2 --columns Species", "Line 2, column 'Species': 'setosa'"),
        ("fit airquality.csv -k 2 --weights Ozone", "weights, line 6"),
        ("fit blood_groups.csv -k 2 --weights people", "No column suits"),
        ("fit faithful.csv -k 2 --covariance round", "covariance must be one of"),
        ("fit faithful.csv -k 2 --model kmeans --covariance full", "--covariance is for"),
        ("fit deaths.csv -k 2 --model hmm --weights days", "independent rows"),
        ("fit faithful.csv -k 2 --encoding klingon", "no encoding"),
        ("fit faithful.csv -k 2 --plot p.doc", "must end in"),
        ("fit faithful.csv -k 2 --save nowhere/f", "folder does not exist"),
        ("fit faithful.csv -k 2 --save . ", "is a folder"),
        ("fit faithful.csv -k 2 --save f --assignments ./f", "the same file"),
        ("fit faithful.csv -k 2 --assignments ./faithful.csv", "overwrite an input"),
        ("fit faithful.csv -k 2 --save link", "overwrite an input"),
        ("predict faithful.npz iris.csv --assignments faithful.npz", "overwrite an input"),
        ("predict faithful.npz iris.csv", "no column 'eruptions'"),
        ("predict faithful.csv faithful.npz", "not a fit that genem saved"),
        ("predict waits.npz faithful.csv", "whose code is not in the file"),
    ],
)
def test_a_mistake_is_one_line_and_changes_no_file(run, tmp_path, line, message):
    (tmp_path / "link").symlink_to("faithful.csv")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize(("package", "extra"), [("polars", "cli"), ("matplotlib", "plot")])
def test_without_an_extra_there_is_help_and_advice(run, monkeypatch, capsys, package, extra):
    for parent, child in (genem._cli, "commands"), (genem, "plot"):
        monkeypatch.delitem(vars(parent), child, raising=False)
    for name in list(sys.modules):
        if name.startswith(("genem._cli.commands", "genem._cli.choice", "genem.plot", package)):
            monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--help"])
    assert "--covariance" in capsys.readouterr().out
    status, _, err = run("fit faithful.csv -k 2 --plot p.png")
    assert (status, err.count("\n")) == (2, 1)
    assert f'pip install ".[{extra}]"' in err


@pytest.mark.usefixtures("run")
def test_a_process_keeps_its_compiled_code(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "genem", "fit", "faithful.csv", "-k", "2"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "-1130.26" in done.stdout
    assert list(tmp_path.glob("genem/*-cache"))
