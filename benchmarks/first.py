"""What a first answer costs, as ratios to `import jax, optax`. Each has a new process."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from everyday_models import CASES
from first_models import NAMES, fit_of
from timing import against, finish, row, seconds

import genem

FAITHFUL = Path(genem.__file__).parent / "datasets" / "faithful.csv"
REPEATS = 3


def measure(name: str) -> None:
    fit, results = fit_of(name), []
    times = [seconds(lambda: results.append(fit())) for _ in range(2)]
    assert results[0].converged, results[0].message
    print(times[0] - times[1], seconds(results[0].summary))


def python(*arguments: str, cache: str) -> str:
    # Python keeps genem's bytecode, as pip makes it for an installed package and has for JAX.
    unset = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    command = [sys.executable, *arguments]
    environment["XDG_CACHE_HOME"] = cache
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, check=True
    ).stdout


def main(cache: str) -> None:
    run, at_most = partial(python, cache=cache), partial(against, at_most=True)
    units = [seconds(run, "-c", "import jax, optax")]

    def in_units(measured: Callable[[], Any]) -> Any:
        """The machine's speed drifts, so the unit is taken before and after each process."""
        found = np.array(measured(), float)
        units.append(seconds(run, "-c", "import jax, optax"))
        return found / np.mean(units[-2:])

    def of_case(name: str) -> list[str]:
        return run(__file__, name).splitlines()[-1].split()

    row("model", "first fit less the second", "first summary", heading=True)
    ratios = []
    for name in NAMES:
        ratios.append(np.median([in_units(partial(of_case, name)) for _ in range(REPEATS)], 0))
        row(name, *(f"{ratio:.1f}x" for ratio in ratios[-1]))
    fits, summaries = np.transpose(ratios)
    row("median", at_most(np.median(fits), 1.5), at_most(np.median(summaries), 1))
    row("median of the everyday models", *(f"{x:.2f}x" for x in np.median(ratios[: len(CASES)], 0)))
    row("worst", at_most(fits.max(), 3), f"{summaries.max():.1f}x")
    command = "-m", "genem", "fit", str(FAITHFUL), "-k", "2"
    later = np.median([in_units(partial(seconds, run, *command)) for _ in range(1 + REPEATS)][1:])
    print(f"\nA second run of `genem fit` on Old Faithful: {at_most(later, 2.5)}.")
    print(f"`import jax, optax` took {min(units):.2f} to {max(units):.2f} s.")
    finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        measure(sys.argv[1]) if sys.argv[1:] else main(folder)
