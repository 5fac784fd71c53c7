"""Time the choice among 14 covariance structures and 1 to 9 components on Old Faithful."""

import sys
import time

import jax
import numpy as np
from timing import against, finish, import_time

import genem

CODES = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV".split()  # noqa: SIM905
REFERENCE_BIC = 2 * 1126.31592782 + 11 * np.log(272)  # EEE with 3 components, by mclust 6.0.0


def main() -> None:
    loops = []

    def count(event: str, duration_secs: float, **kwargs: object) -> None:
        if event.endswith("backend_compile_duration") and "run_updates" in str(kwargs):
            loops.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(count)
    models = [genem.models.GaussianMixture(k, code) for code in CODES for k in range(1, 10)]
    times, units = [], [import_time()]
    for run in "Cold", "Warm":
        loops.clear()
        began = time.perf_counter()
        selection = genem.select(models, genem.datasets.faithful())
        times.append(time.perf_counter() - began)
        units.append(import_time())
        print(f"{run}: {times[-1]:.0f} s, {len(loops)} compilations of the loop")
    ratio = against((times[0] - times[1]) / np.median(units), 6, at_most=True)
    print(f"Cold less warm, in units of `import jax, optax`: {ratio}")
    print(*str(selection).splitlines()[:8], sep="\n")
    print(f"{np.isfinite(selection.scores).sum()} of the {len(models)} fits are sound.")
    if selection.best.bic > REFERENCE_BIC + 1e-5:
        sys.exit(f"The best BIC is worse than mclust's {REFERENCE_BIC:.3f}.")
    finish()


if __name__ == "__main__":
    main()
