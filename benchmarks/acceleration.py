"""Count the updates that slow problems take, with and without acceleration, from several starts.

Each update is one E-step and one M-step, those inside acceleration included. A run is counted up to
the first update within 1e-8 of its own final log-likelihood. Times are of whole warm fits.
"""

import runpy
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist

import genem
from genem import datasets
from genem.models import FactorAnalysis, GaussianMixture, HiddenMarkov, Mixture

STARTS, ACCURACY = 30, 1e-8


def example(file: str, name: str) -> Any:
    return runpy.run_path(str(Path(__file__).parent.parent / f"models/{file}.py"))[name]


def problems() -> dict[str, tuple[Any, Any, Any]]:
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.random(1000) < 0.15) % 2
    two = np.r_[rng.normal(size=600), rng.normal(2, 1, 400)]
    three = rng.normal(np.repeat([[0, 0], [2, 0], [1, 2]], 300, 0))
    subjects = genem.group(datasets.sleepstudy(), "Subject")
    patterns, people = np.unique(datasets.lsat(), axis=0, return_counts=True)
    return {
        "deaths": (Mixture(2, dist.Poisson), *datasets.deaths()),
        "two overlapping Gaussians": (GaussianMixture(2), two, None),
        "three, in two columns": (GaussianMixture(3), three, None),
        "sleepstudy": (example("sleepstudy", "mixed_effects"), subjects, None),
        "holzinger": (FactorAnalysis(3), datasets.holzinger(), None),
        "lsat": (example("lsat", "item_response"), patterns, people),
        "hidden Markov, states 1 sd apart": (
            HiddenMarkov(2, dist.Normal),
            rng.normal(states),
            None,
        ),
    }


def measure(model: Any, data: Any, weights: Any, accelerate: bool) -> np.ndarray:
    """The medians of the updates and of the seconds."""
    runs = []
    for seed in [0, *range(STARTS)]:  # the first compiles
        start = genem.fit(model, data, weights=weights, restarts=1, seed=seed, max_iter=0).params
        began = time.perf_counter()
        result = genem.fit(
            model, data, weights=weights, init=start, accelerate=accelerate, max_iter=50_000
        )
        runs.append(
            (np.argmax(result.history > result.history[-1] - ACCURACY), time.perf_counter() - began)
        )
    return np.median(np.array(runs[1:]), 0)


def main() -> None:
    warnings.simplefilter("ignore", genem.FitWarning)
    print("| problem | updates, plain | accelerated | ratio | ms, plain | accelerated |")
    print("|---|---|---|---|---|---|")
    ratios = []
    for name, problem in problems().items():
        plain, quick = measure(*problem, False), measure(*problem, True)
        ratios.append(plain[0] / quick[0])
        print(
            f"| {name} | {plain[0]:.0f} | {quick[0]:.0f} | {ratios[-1]:.1f}x "
            f"| {1e3 * plain[1]:.0f} | {1e3 * quick[1]:.0f} |"
        )
    print(f"\nThe median ratio is {np.median(ratios):.1f}x, and the least {min(ratios):.1f}x.")
    model, deaths, days = problems()["deaths"]
    result = genem.fit(model, deaths, weights=days, init={"weights": [0.3, 0.7], "rate": [1, 2.5]})
    print(f"Deaths from weight 0.3 and rates 1 and 2.5: {result.message}")


if __name__ == "__main__":
    main()
