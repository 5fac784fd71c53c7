"""Factorisations in NumPy. Where it fails on any matrix, XLA marks that one with NaN."""

from collections.abc import Callable
from typing import Any

import numpy as np

from genem._core.uncompiled.operations import Operation


def or_else(factorise: Operation, compiled: Operation) -> Operation:
    def run(matrices: Any) -> Any:
        # NumPy would do single precision in double, and so accept other matrices than XLA does.
        usable = matrices.dtype == np.float64 and np.isfinite(matrices).all()
        try:
            return (factorise if usable else compiled)(matrices)
        except np.linalg.LinAlgError:
            return compiled(matrices)

    return run


def _symmetric(matrices: Any) -> Any:
    return (matrices + matrices.mT) / 2


def _factor_and_inverse(matrices: Any) -> list[Any]:
    factor = np.linalg.cholesky(_symmetric(matrices))
    return [factor, np.linalg.inv(factor.mT).mT]  # an upper triangle is solved without pivoting


FACTORISATIONS: dict[str, Callable[[Any], Any]] = {
    "cholesky": np.linalg.cholesky,
    "_factor_and_inverse_in_small_batches": _factor_and_inverse,
    "eigh_in_small_batches": lambda matrices: np.linalg.eigh(_symmetric(matrices)),
    "qr_in_small_batches": np.linalg.qr,
}
