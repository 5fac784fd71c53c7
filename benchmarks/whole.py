"""Whole fits: many small ones under vmap, a large default one, and the first in a new process.

Imports are inside the functions, as one of them is timed.
"""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from mixtures import simulate

FITS, POINTS, UPDATES = 1000, 200, 20
LARGE = 204_800, 16, 16


def many_small() -> tuple[float, float]:
    """Equal starts and an equal number of plain updates."""
    import jax
    from sklearn.mixture import GaussianMixture
    from timing import require_agreement, seconds

    import genem

    rng = np.random.default_rng(0)
    samples = rng.normal(3.0 * (rng.random((FITS, POINTS, 1)) < 0.4))
    start: Any = {"weights": [0.5, 0.5], "means": [[-1], [4]], "covariances": np.ones((2, 1, 1))}
    given = {f"{name}_init": start[name] for name in ("weights", "means")}
    given |= {"precisions_init": start["covariances"], "init_params": "random_from_data"}
    peer = GaussianMixture(2, reg_covar=0, tol=0, max_iter=UPDATES, **given)

    def theirs() -> Any:
        return {"means": np.array([peer.fit(sample).means_ for sample in samples])}

    @jax.jit
    @jax.vmap
    def batch(sample: jax.Array) -> genem.Result:
        model = genem.models.GaussianMixture(2)
        return genem.fit(model, sample, init=start, accelerate=False, tol=0, max_iter=UPDATES)

    def ours() -> Any:
        with jax.enable_x64():
            return jax.block_until_ready(batch(samples)).params

    require_agreement(theirs(), ours(), 1e-8)
    times = [(seconds(theirs), min(seconds(ours) for _ in range(5))) for _ in range(3)]
    return tuple(np.min(times, 0))


def default_fit() -> tuple[float, float]:
    """The seconds, compilation included, and the log-likelihood."""
    import genem

    data, began = simulate(*LARGE)[0], time.perf_counter()
    result = genem.fit(genem.models.GaussianMixture(LARGE[2]), data)
    assert result.converged
    return time.perf_counter() - began, float(result.log_likelihood)


def time_to_reach(log_likelihood: float) -> float:
    """scikit-learn, from one default start after another, to within its own usual 1e-3 a row."""
    from sklearn.mixture import GaussianMixture
    from timing import seconds

    data, earlier = simulate(*LARGE)[0], 0.0
    for seed in range(10):
        peer = GaussianMixture(LARGE[2], reg_covar=0, tol=1e-4, random_state=seed)
        spent = seconds(peer.fit, data)
        reached = np.array(peer.lower_bounds_) > log_likelihood / len(data) - 1e-3
        if reached.any():  # again, with no update to spare
            peer.set_params(max_iter=max(int(reached.argmax()), 1))
            return earlier + seconds(peer.fit, data)
        earlier += spent
    return np.inf


def first_fit() -> tuple[float, float]:
    began = time.perf_counter()
    import jax  # noqa: F401
    import optax  # noqa: F401

    imported = time.perf_counter()
    import genem

    data, ready = genem.datasets.faithful(), time.perf_counter()
    assert genem.fit(genem.models.GaussianMixture(2), data).converged
    return imported - began, time.perf_counter() - ready


def in_new_process(function: Callable[[], tuple[float, float]]) -> np.ndarray:
    code = f"import whole; print(*whole.{function.__name__}())"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=sys.path[0], text=True)
    return np.array(printed.split(), float)


def main() -> None:
    from timing import against, finish, row

    warnings.filterwarnings("ignore", module="sklearn")
    row("work", "the other, s", "genem, s", "ratio", heading=True)
    theirs, ours = many_small()
    work = f"{FITS:,} fits of {POINTS} points, warm; a scikit-learn loop"
    row(work, theirs, f"{ours:.3f}", against(theirs / ours, 50))
    ours, log_likelihood = in_new_process(default_fit)
    theirs = time_to_reach(log_likelihood)
    work = "a default fit of {:,} x {}, {}, cold; scikit-learn to that likelihood".format(*LARGE)
    row(work, theirs, ours, against(theirs / ours, 1))
    theirs, ours = np.median([in_new_process(first_fit) for _ in range(7)], 0)
    work = "the first fit of faithful; `import jax, optax`"
    row(work, theirs, ours, against(ours / theirs, 2, at_most=True) + " as long")
    finish()


if __name__ == "__main__":
    main()
