"""The data of the Gaussian benchmarks."""

from typing import Any

import numpy as np


def simulate(rows: int, columns: int, components: int, full: bool = True) -> tuple[Any, Any]:
    """Overlapping clusters with correlated columns, and a rough start."""
    rng = np.random.default_rng(0)
    centres = 3 * rng.normal(size=(components, columns)) / columns**0.25
    mixing = np.eye(columns) + 0.3 * rng.normal(size=(columns, columns)) / columns**0.5
    data = centres[rng.integers(components, size=rows)] + rng.normal(size=(rows, columns)) @ mixing
    spread = 2 * (np.eye(columns) if full else np.ones(columns))
    return data, {
        "weights": np.full(components, 1 / components),
        "means": centres + rng.normal(size=centres.shape),
        "covariances": np.stack([spread] * components),
    }
