"""Time and peak anonymous memory at n rows and at 10 n, and on a file. For Linux."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from mixtures import simulate
from timing import row

import genem

ROWS, COLUMNS, COMPONENTS, UPDATES = 1_024_000, 8, 32, 5
COPIES = 48  # of those rows, in the file


def megabytes() -> float:
    return int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 976.6


def watched(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """Its result, its seconds, and the peak of the whole process."""
    began, peak = time.perf_counter(), megabytes()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(function)
        while not future.done():
            peak = max(peak, megabytes())
            time.sleep(0.005)
    return future.result(), time.perf_counter() - began, peak


def measure(copies: int, path: str = "") -> None:
    rows, start = simulate(ROWS, COLUMNS, COMPONENTS)
    data = np.load(path, mmap_mode="r") if path else np.tile(rows, (copies, 1))
    del rows
    model, before = genem.models.GaussianMixture(COMPONENTS), megabytes()
    plain: Any = {"accelerate": False, "tol": 0, "max_iter": UPDATES, "progress": False}
    result, *fitting = watched(lambda: genem.fit(model, data, init=start, **plain))
    others = [watched(method)[1:] for method in (result.score, result.predict)]
    row(
        f"{len(data):,}{', in a file' * bool(path)}",
        *(data.nbytes / 1e6, len(data) * COMPONENTS * 8 / 1e6, before),
        *(f"{seconds:.1f} s, {peak:,.0f}" for seconds, peak in (fitting, *others)),
        f"{result.log_likelihood / len(data):.10f}",
    )


def main() -> None:
    sizes = "data, MB", "n x K", "process before"
    row("rows", *sizes, f"{UPDATES} updates", "score", "predict", "mean score", heading=True)
    with tempfile.TemporaryDirectory() as folder:
        path, rows = f"{folder}/rows.npy", simulate(ROWS, COLUMNS, COMPONENTS)[0]
        file = np.lib.format.open_memmap(path, "w+", float, (COPIES * ROWS, COLUMNS))
        file.reshape(COPIES, ROWS, COLUMNS)[:] = rows
        file.flush()
        for arguments in ["1"], ["10"], [str(COPIES), path]:
            subprocess.run([sys.executable, __file__, *arguments], check=True)


if __name__ == "__main__":
    measure(int(sys.argv[1]), *sys.argv[2:]) if sys.argv[1:] else main()
