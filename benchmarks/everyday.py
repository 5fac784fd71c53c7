"""Whole default fits of everyday models beside their peers, and at ten times the rows. For Linux.

Each fit has a new process. The peers in R are left out if Rscript or their package is not found.
"""

import shutil
import subprocess
import sys

import numpy as np
from everyday_models import CASES
from memory import megabytes, watched
from timing import against, finish, row

import genem

GROWN = {"latent_classes": 40_000, "regression_mixture": 50_000, "mixed_model": 60_000}


def measure(name: str, side: str, *rows: str) -> None:
    case = CASES[name](*map(int, rows))
    if side == "peer":
        print(*case.peer_fit())
        return
    before = megabytes()
    _, first, peak = watched(lambda: genem.fit(case.model, case.data()))
    result, again, _ = watched(lambda: genem.fit(case.model, case.data()))
    assert result.converged, result.message
    print(first, again, float(result.log_likelihood), before, peak)


def in_new_process(*arguments: str) -> list[float]:
    printed = subprocess.check_output([sys.executable, __file__, *arguments], text=True)
    return list(map(float, printed.splitlines()[-1].split()))


def has_r_package(name: str) -> bool:
    command = ["Rscript", "-e", f"library({name})"]
    found = shutil.which("Rscript") is not None
    return found and subprocess.run(command, capture_output=True).returncode == 0


def main() -> None:
    names = "model", "peer", "its s", "genem, first", "again", "times faster", "likelihood gained"
    row(*names, heading=True)
    ours, ratios = {}, []
    for name, make in CASES.items():
        first, again, reached, *_ = ours[name] = in_new_process(name, "genem")
        times, case = (first, f"{again:.2f}"), make()
        if case.needs_r and not has_r_package(case.peer):
            row(name, f"{case.peer} is not installed", "", *times, "", "")
            continue
        theirs, log_likelihood = in_new_process(name, "peer")
        gain = reached - log_likelihood
        if gain < -0.01:
            sys.exit(f"{name}: genem reaches a lower optimum, so the times mean nothing.")
        ratios += [theirs / again] * (gain < 1)  # a peer that is stuck says nothing of its speed
        ratio = against(theirs / again, 1) if gain < 1 else "another optimum"
        row(name, case.peer, f"{theirs:.2f}", *times, ratio, f"{gain:+.3f}")
    print(f"\nThe geometric mean is {against(np.exp(np.mean(np.log(ratios))), 5)}.")

    row("model", "rows", "first, s", "again", "MB before", "peak", heading=True)
    for name, rows in GROWN.items():
        larger = in_new_process(name, "genem", str(10 * rows))
        for count, (first, again, _, *sizes) in (rows, ours[name]), (10 * rows, larger):
            row(name, f"{count:,}", first, f"{again:.2f}", *sizes)
    finish()


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
