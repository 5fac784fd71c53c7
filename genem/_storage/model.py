"""The model of a saved fit: rebuilt if it is an included one, and else checked."""

import math
import warnings
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from genem._api.functions import log_likelihood
from genem._api.result import Result
from genem._calls.call import prepare_call
from genem._core.errors import FitWarning, InputError
from genem._core.protocols import Params, require_model
from genem._core.runtime import entry
from genem._program.bound import BoundProgram
from genem._program.model import ProgramModel
from genem._storage.recipes import NotIncluded, made, recipe_of

_PROBES = [2, 1, 0], [1, 0], [1], [0]  # made-up rows, each with one value in all its cells
_MOST_CELLS = 2**24  # in one row


def describe_model(result: Result) -> dict[str, Any]:
    bound = result._fitted_model()
    model = bound.source if isinstance(bound, BoundProgram) else bound
    entries: dict[str, Any] = {"name": _name(model), "recipe": None, "row": None, "probe": None}
    if isinstance(bound, BoundProgram):
        entries["row"] = _row_type(bound.analysis.outline.row)
    try:
        return entries | {"recipe": recipe_of(model)}
    except NotIncluded:
        pass
    if entries["row"] is None and result._data:
        with prepare_call(
            bound, result._data[0], weights=result._data[2], dtype=result._dtype
        ) as call:
            entries["row"] = _row_type(entry(call.table.digest.data, 0))
    for values in _PROBES if entries["row"] else ():
        # A model may refuse made-up rows in any way, and the fit must be saved all the same.
        with suppress(Exception):
            if np.isfinite(total := _probe(bound, result.params, entries["row"], values)):
                return entries | {"probe": {"values": values, "log_likelihood": total}}
    return entries


def included_model(saved: dict[str, Any], params: Params) -> Any:
    model = made(saved["recipe"])
    count = next((getattr(model, n) for n in ("components", "states") if hasattr(model, n)), 1)
    if count > max(map(np.size, params.values())):
        raise ValueError("the model is larger than its parameters")
    return _bound(model, saved["row"], params)


def checked_model(model: Any, saved: dict[str, Any], params: Params) -> Any:
    """A model that the user says is the saved one."""
    require_model(model)
    mismatch = f"{_name(model)} is not the model that was saved, {saved['name']}"
    if saved["recipe"]:
        with suppress(NotIncluded):
            if _outline(recipe_of(model)) == _outline(saved["recipe"]):
                return included_model(saved, params)
        raise InputError(f"{mismatch}, or has other arguments. The file needs no model=.")
    try:
        bound = _bound(model, saved["row"], params)
        probe = saved["probe"]
        found = probe and _probe(bound, params, saved["row"], probe["values"])
    except Exception as error:  # the user's code, on rows and parameters that may not suit it
        raise InputError(f"{mismatch}: {error}") from error
    if probe and not math.isclose(found, probe["log_likelihood"], rel_tol=1e-5, abs_tol=1e-4):
        raise InputError(
            f"{mismatch}, or has been edited: on the file's test rows its log-likelihood is "
            f"{found:.8g}, and was {probe['log_likelihood']:.8g}."
        )
    if not probe and _name(model) != saved["name"]:
        raise InputError(f"{mismatch}.")
    return bound


def _name(model: Any) -> str:
    return getattr(getattr(model, "function", model), "__name__", type(model).__name__)


def _outline(recipe: dict[str, Any]) -> Any:
    """Without the values that the data may have filled in."""
    arguments = recipe["arguments"] | {
        "levels": None,
        "prior": bool(recipe["arguments"].get("prior")),
    }
    return recipe["call"], jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), arguments)


def _bound(model: Any, row: Any, params: Params) -> Any:
    """A program must know the shape of a row before it can sample, or name its parameters."""
    if isinstance(model, ProgramModel) and row:
        with prepare_call(model, _rows(row, [1]), dtype=_dtype(params), params=params) as call:
            model = call.problem.model.source
    shapes = {name: np.shape(value) for name, value in params.items()}
    if (own := getattr(model, "shapes", None)) and dict(own) != shapes:
        raise ValueError(f"its parameters are {own}, and the file's are {shapes}")
    if unknown := set(getattr(model, "constraints", None) or ()) - set(params):
        raise ValueError(f"the file has no parameter {min(unknown)!r}")
    return model


def _probe(model: Any, params: Params, row: Any, values: list[int]) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        return float(log_likelihood(model, params, _rows(row, values), dtype=_dtype(params)))


def _dtype(params: Params) -> Any:
    return np.result_type(*params.values())


def _row_type(row: Any) -> dict[str, Any]:
    if isinstance(row, dict):
        return {"columns": [[name, _row_type(cell)] for name, cell in row.items()]}
    return {"shape": list(np.shape(row)), "dtype": row.dtype.name}


def _rows(row: dict[str, Any], values: list[int], room: float = _MOST_CELLS) -> Any:
    if columns := row.get("columns"):
        return {name: _rows(cell, values, room / len(columns)) for name, cell in columns}
    if math.prod(row["shape"]) > room or np.dtype(row["dtype"]).kind not in "biuf":
        raise ValueError("its rows are too large, or not numbers")
    # Booleans stay true, since they may mark the members of a group.
    filled = [np.full(row["shape"], value or row["dtype"] == "bool") for value in values]
    return np.array(filled, row["dtype"])
