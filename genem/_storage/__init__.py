"""`save` and `load`. The format is in docs/saving.md, and every later genem must read it."""

from collections import OrderedDict
from typing import Any

import numpy as np

from genem._api.result import Result
from genem._calls.report import raised
from genem._core import archive
from genem._core.errors import InputError
from genem._core.protocols import Model
from genem._core.runtime import precision, to_host, traced
from genem._core.snapshot import snapshot
from genem._data.frames import Schema
from genem._engine.status import Status
from genem._engine.verdict import Findings
from genem._storage.model import checked_model, describe_model, included_model

_SCALARS = (
    *("log_likelihood", "log_prior", "iterations", "free_parameters"),
    *("observations", "starts", "failed_starts"),
)


def save(result: Result, path: archive.Path) -> None:
    """Write a fit, without its data, to one .npz file. Every later release of genem reads it.

    Args:
        result: one fit, neither traced nor batched.
        path: of the file. It is replaced atomically, so a crash leaves any old file whole.

    Raises:
        InputError: the result or the path cannot be used.

    Example:
        >>> import genem
        >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     genem.save(result, f"{folder}/fit.npz")
        ...     loaded = genem.load(f"{folder}/fit.npz")
        >>> print(loaded.log_likelihood == result.log_likelihood)
        True
    """
    if not isinstance(result, Result):
        raise InputError(f"save takes a Result and then a path, not a {type(result).__name__}.")
    if traced(result) or not result._is_single:
        raise InputError("A traced or batched result cannot be saved. Save each fit, outside jit.")
    schema = result._schema
    contents = {
        name: getattr(result, name) for name in (*_SCALARS, "params", "history", "histories")
    }
    archive.write(
        path,
        {
            "model": describe_model(result),
            "status": str(result.status),
            "message": result.message,
            "findings": _plain_findings(to_host(result._findings)),
            "columns": schema and _plain_columns(schema),
            "fixed": result._fixed,
            "log_likelihood_error": np.asarray(result.log_likelihood_error),
            "shortfalls": result._shortfalls,
            **contents,
        },
    )


def load(path: archive.Path, model: Model | None = None) -> Result:
    """Read a saved fit. No code in the file is run.

    Args:
        path: of the file.
        model: a model or program of your own, which is checked against the file. An included model
            is rebuilt without this.

    Returns:
        A `Result`. It has no data, so pass them to its methods.

    Raises:
        InputError: the file is damaged, oversized, foreign or newer, or `model` is another one.

    Example:
        >>> import genem
        >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     genem.save(result, f"{folder}/fit.npz")
        ...     loaded = genem.load(f"{folder}/fit.npz")
        >>> loaded.predict([[2.0, 55.0]]).shape
        (1,)
    """
    saved = archive.read(path)
    try:
        with precision(saved["log_likelihood"].dtype):
            return _result(saved, _model(saved, model, path))
    except InputError:
        raise
    except archive.MALFORMED as error:
        raise archive.damaged(path, error) from error


def _model(saved: dict[str, Any], model: Any, path: archive.Path) -> Any:
    if model is not None:
        return checked_model(model, saved["model"], saved["params"])
    if not saved["model"]["recipe"]:
        raise InputError(
            f"{path} is a fit of {saved['model']['name']}, whose code is not in the file. In "
            "Python, pass it: genem.load(path, model=...)."
        )
    return included_model(saved["model"], saved["params"])


def _result(saved: dict[str, Any], model: Any) -> Result:
    scalars: dict[str, Any] = {name: saved[name].reshape(())[()] for name in _SCALARS}
    with snapshot(model) as frozen:
        result = Result(
            **scalars,
            params={name: value.copy() for name, value in saved["params"].items()},
            history=saved["history"],
            histories=tuple(saved["histories"]),
            _fixed=dict(saved["fixed"]),
            _status=np.int64(Status[saved["status"].upper()]),
            _findings=_findings(saved["findings"]),
            _model=frozen,
            log_likelihood_error=np.reshape(saved.get("log_likelihood_error", 0.0), ())[()],
            _shortfalls=saved.get("shortfalls"),
            _schema=saved["columns"] and _schema(saved["columns"]),
        )
    repr(result)  # which reads most fields, so that damage shows now and not later
    return result


def _plain_findings(findings: Findings) -> dict[str, Any]:
    """Finished sentences, so that the file depends on no wording of today's."""
    return {
        "sloping": [name for name, flag in findings.sloping.items() if np.any(flag)],
        "broken": [name for name, flag in findings.broken.items() if np.any(flag)],
        "idle": findings.idle,
        "faults": raised(findings.faults),
        "posterior": raised(findings.posterior),
        "cautions": raised(findings.cautions),
        "differentiable": bool(findings.differentiable),
    }


def _findings(saved: dict[str, Any]) -> Findings:
    def flags(texts: Any) -> Any:  # JAX would sort a plain dict
        return OrderedDict.fromkeys(texts, np.True_)

    def sentences(name: str) -> Any:  # they pass through `str.format`, which must find no fields
        return flags(text.replace("{", "{{").replace("}", "}}") for text in saved[name])

    return Findings(
        sloping=flags(saved["sloping"]),
        broken=flags(saved["broken"]),
        idle=saved["idle"],
        faults=sentences("faults"),
        posterior=sentences("posterior"),
        cautions=sentences("cautions"),
        differentiable=to_host(saved["differentiable"]),
    )


def _plain_columns(schema: Schema) -> dict[str, Any]:
    levels = [
        own and [v.item() if isinstance(v, np.generic) else v for v in own] for own in schema.levels
    ]
    return {"names": schema.names, "levels": levels, "layout": schema.layout}


def _schema(saved: dict[str, Any]) -> Schema:
    levels = tuple(None if own is None else tuple(own) for own in saved["levels"])
    return Schema(tuple(saved["names"]), levels, saved["layout"])
