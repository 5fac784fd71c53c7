"""A fit as JSON, and as columns beside the rows of its data."""

import json
import math
from argparse import Namespace
from typing import Any

import numpy as np
import polars as pl

from genem._api.result import Result
from genem._api.selection import Selection
from genem._core.bound_model import resolve
from genem._core.errors import InputError
from genem._core.protocols import has
from genem.models import FactorAnalysis, StateSpace

_FIELDS = (
    *("log_likelihood", "params", "columns", "converged", "message", "iterations"),
    *("observations", "free_parameters", "aic", "bic"),
)


def as_json(result: Result, selection: Selection | None, options: Namespace) -> str:
    k = options.k[selection.results.index(result) if selection else 0]
    found = {name: getattr(result, name) for name in _FIELDS}
    found |= {"status": str(result.status), "model": options.model, "k": k}
    if schema := result._schema:
        found["levels"] = {
            n: own for n, own in zip(schema.names, schema.levels, strict=True) if own
        }
    if selection:
        rows = zip(options.k, selection.results, selection.scores, selection.notes, strict=True)
        found["selection"] = [
            {"k": k, "log_likelihood": fit and fit.log_likelihood, "bic": bic, "status": status}
            for k, fit, bic, status in rows
        ]
    return json.dumps(_plain(found), allow_nan=False)


def assignments(result: Result, data: Any) -> list[pl.Series]:
    """Each row's component and the probability of each, or its factor scores."""
    model, best = result._fitted_model(), result.predict(data)
    if isinstance(model, FactorAnalysis | StateSpace):
        return [pl.Series(f"factor_{j}", scores) for j, scores in enumerate(best.T)]
    if not isinstance(shares := result.posterior(data), np.ndarray):
        raise InputError(f"{type(model).__name__} has no components to assign rows to.")
    shares = [] if resolve(model).hard else shares.T
    chosen = pl.Series("state" if has(model, "transitions") else "component", best)
    return [chosen, *(pl.Series(f"probability_{k}", share) for k, share in enumerate(shares))]


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
