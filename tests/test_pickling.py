"""Programs, models and results pickle."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpyro.distributions as dist
import zoo
from common import WAITING, WAITING_START
from numpy.testing import assert_allclose

import genem
from genem import latent, observe, param
from genem.models import GaussianMixture, Mixture


@genem.program
def two_normals(x):
    z = latent("z", dist.Categorical(param("weights", 2, dist.constraints.simplex)))
    observe("x", dist.Normal(param("means", 2)[z], 6.0), x)


def test_programs_models_and_results_cross_processes():
    assert pickle.loads(pickle.dumps(two_normals)) == copy.deepcopy(two_normals) == two_normals
    results = [
        genem.fit(two_normals, WAITING),
        genem.fit(zoo.Normals(), WAITING, init=WAITING_START),
        genem.fit(Mixture(2, dist.Poisson), WAITING),
        genem.fit(GaussianMixture(2), WAITING),
    ]
    script = """
import pickle, sys, genem
results, model = pickle.load(sys.stdin.buffer)
scores = [result.score().sum() for result in results]
scores.append(genem.log_likelihood(model, results[0].params, results[0]._data[0]))
pickle.dump((scores, results), sys.stdout.buffer)
"""
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script],
        input=pickle.dumps((results, two_normals)),
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parent,
        check=True,
    )
    scores, returned = pickle.loads(done.stdout)
    assert_allclose(scores, [result.log_likelihood for result in [*results, results[0]]])
    assert returned[0].summary() == results[0].summary()
