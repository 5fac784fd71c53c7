"""How often a default fit reaches the best optimum, beside a peer with ten starts.

The best is the highest sound value that any fit of either found. Pass names to run only some.
"""

import sys
import time
import warnings

import numpy as np
from everyday import has_r_package
from optimum_problems import PROBLEMS, Problem
from timing import against, finish, row

import genem

SEEDS, CLOSE = range(20), 0.5


def default_fit(problem: Problem, seed: int) -> tuple[float, float]:
    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        result = genem.fit(problem.model, problem.data, seed=seed)
    return time.perf_counter() - began, result.log_likelihood if result.converged else -np.inf


def main(names: list[str]) -> None:
    heads = "best", "genem, %", "peer", "its %", "genem, s", "peer, s", "times faster"
    row("problem", *heads, heading=True)
    shares, seconds = [], []
    for name in names:
        problem = PROBLEMS[name]()
        if problem.peer == "flexmix" and not has_r_package(problem.peer):
            row(name, "", "", f"{problem.peer} is not installed", "", "", "", "")
            continue
        default_fit(problem, len(SEEDS))  # which compiles
        runs = np.array([(default_fit(problem, s), problem.peer_fit(s)) for s in SEEDS])
        times, best = np.median(runs[..., 0], 0), runs[..., 1].max()
        ours, theirs = 100 * (runs[..., 1] > best - CLOSE).mean(0)
        shares.append((ours, theirs))
        seconds.append(times)
        reached = f"{ours:.0f}", problem.peer, f"{theirs:.0f}"
        row(
            name,
            f"{best:.1f}",
            *reached,
            *(f"{t:.2f}" for t in times),
            against(times[1] / times[0], 1),
        )
        against(ours - theirs, 0)
    (ours, theirs), total = np.mean(shares, 0), np.sum(seconds, 0)
    typical = np.exp(np.log(seconds).mean(0))
    print(f"\nOver all, {ours:.1f}% reach the best (bar 90%), and {theirs:.1f}% of the peers'.")
    print(f"In all {total[0]:.1f} s against {total[1]:.1f} s: {against(total[1] / total[0], 1)}.")
    print(f"In geometric mean: {against(typical[1] / typical[0], 1)}.")
    against(ours, 90)
    finish()


if __name__ == "__main__":
    main(sys.argv[1:] or list(PROBLEMS))
