"""What the benchmarks share: how an update is timed, and the bars."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import genem

Fit = Callable[[int], genem.Params]
"""From a number of updates to the parameters after them."""

_SHORT, _REPEATS, _SPAN = 2, 3, 3.0  # updates; fits of each length; seconds between the two
_missed: list[str] = []


def seconds(function: Callable[..., object], *arguments: Any) -> float:
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def import_time() -> float:
    """The unit of the bars on compilation."""
    return seconds(subprocess.run, [sys.executable, "-c", "import jax, optax"])


def in_new_processes(*arguments: str) -> np.ndarray:
    """The figures that a script prints, and last the seconds of `import jax, optax`.

    There is a row for each of several processes, in which the two take turns.
    """

    def once() -> list[float]:
        printed = subprocess.check_output([sys.executable, *arguments], text=True)
        return [*map(float, printed.splitlines()[-1].split()), import_time()]

    return np.array([once() for _ in range(_REPEATS)])


def per_update(fits: Sequence[Fit]) -> np.ndarray:
    """In ms: a long fit less a short one, which leaves out set-up. Each is the least of several.

    The fits take turns, so that a slow spell of the machine falls on all.
    """
    counts = []
    for fit in fits:
        fit(_SHORT)
        short = seconds(fit, _SHORT)
        extra = 1 if short > 2 * _SPAN else 4
        while (span := seconds(fit, _SHORT + extra) - short) < _SPAN / 2:
            extra *= 3 if span < _SPAN / 6 else 2
        counts.append((_SHORT, _SHORT + extra))
    pairs = list(zip(fits, counts, strict=True))
    times = [[[seconds(fit, n) for n in pair] for fit, pair in pairs] for _ in range(_REPEATS)]
    return 1e3 * (np.diff(np.min(times, 0)) / np.diff(counts))[:, 0]


def updates_of(model: Any, data: Any, start: genem.Params, **options: Any) -> Fit:
    def fit(count: int) -> genem.Params:
        plain: Any = {"accelerate": False, "tol": 0, "max_iter": count, "progress": False}
        result = genem.fit(model, data, init=start, **plain, **options)
        assert result.iterations == count, result.message
        return result.params

    return fit


def require_agreement(expected: genem.Params, found: genem.Params, tolerance: float) -> None:
    difference = max(abs(np.asarray(found[name]) - expected[name]).max() for name in expected)
    if not difference < tolerance:
        sys.exit(f"The parameters differ by {difference:.1e}, so the times mean nothing.")


def against(ratio: float, bar: float, at_most: bool = False) -> str:
    text = f"{ratio:.{1 + at_most}f}x (bar {bar:g}x)"
    if ratio > bar if at_most else ratio < bar:
        _missed.append(text)
    return text


def row(*cells: Any, heading: bool = False) -> None:
    texts = [f"{c:,.{1 if c < 100 else 0}f}" if isinstance(c, float) else str(c) for c in cells]
    print("\n" * heading + "| " + " | ".join(texts) + " |", flush=True)
    if heading:
        print("|---" * len(cells) + "|")


def finish() -> None:
    if _missed:
        sys.exit(f"Missed: {', '.join(_missed)}.")
