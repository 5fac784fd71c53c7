"""Choosing among models."""

import operator
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from genem._analysis.tables import Columns, Report, report
from genem._api.fit import fit
from genem._api.functions import log_likelihood, posterior
from genem._api.result import Result
from genem._calls.call import prepare_call
from genem._core.bound_model import resolve
from genem._core.compiled import repeated
from genem._core.errors import FitWarning, InputError, warn
from genem._core.runtime import transformed
from genem._core.snapshot import snapshot
from genem._data.batches import Batches
from genem._data.processes import is_shared
from genem._engine.stages import briefly
from genem.models._padded import stand_ins

_CRITERIA = ("bic", "aic", "icl", "held-out")
_FOLDS = 5
_MOST_PADDED_CELLS = 2**15  # on more data, spare components cost more than compiling does


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The fits of several models, as `select` returns them. Printing it gives a table.

    Attributes:
        criterion: the name of the score.
        models: as they were given. The other lists have their order.
        results: each fit, or None for a model that could not be fitted.
        scores: lower is better. NaN for a fit that did not converge, which therefore never wins.
        notes: each fit's status, or why there is no fit.

    Example:
        >>> import genem
        >>> models = [genem.models.GaussianMixture(k) for k in (1, 2)]
        >>> selection = genem.select(models, genem.datasets.faithful())
        >>> print(selection.scores.round())
        [2608. 2322.]
    """

    criterion: str
    models: list[Any]
    results: list[Result | None]
    scores: np.ndarray
    notes: list[str]

    @property
    def best(self) -> Result:
        """The `Result` with the lowest score."""
        result = self.results[self._winner]
        assert result is not None
        return result

    @property
    def best_model(self) -> Any:
        """The model with the lowest score."""
        return self.models[self._winner]

    def to_frame(self, backend: str = "pandas") -> Any:
        """List the fits as a data frame, in the order of the models.

        Args:
            backend: the library whose frame it is to be: `"pandas"`, `"polars"` or `"pyarrow"`.

        Returns:
            A frame with each model's name, log-likelihood, free parameters, score and status.

        Example:
            >>> import genem
            >>> models = [genem.models.GaussianMixture(k) for k in (1, 2)]
            >>> genem.select(models, genem.datasets.faithful()).to_frame()["parameters"].tolist()
            [5.0, 11.0]
        """
        return self._report().to_frame(backend)

    def __len__(self) -> int:
        return len(self.models)

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()

    @property
    def _winner(self) -> int:
        if not np.isfinite(self.scores).any():
            raise InputError(f"No model has a score: {'; '.join(dict.fromkeys(self.notes))}.")
        return int(np.nanargmin(self.scores))

    def _report(self) -> Report:
        rows = [["model", "log-likelihood", "parameters", self.criterion, "status"]]
        for index in np.argsort(self.scores, kind="stable"):
            result, score = self.results[index], self.scores[index]
            fitted = (
                [f"{result.log_likelihood:.3f}", str(result.free_parameters)]
                if result
                else ["", ""]
            )
            shown = "" if np.isnan(score) else f"{score:.2f}"
            rows.append([_name(self.models[index]), *fitted, shown, self.notes[index]])
        columns: Columns = {
            "model": list(map(_name, self.models)),
            "log_likelihood": [
                float(one.log_likelihood) if one else np.nan for one in self.results
            ],
            "parameters": [float(one.free_parameters) if one else np.nan for one in self.results],
            self.criterion: self.scores.tolist(),
            "status": self.notes,
        }
        return report([f"By {self.criterion}, from best to worst."], rows, columns)


def select(
    models: Iterable[Any],
    data: Any,
    criterion: str = "bic",
    *,
    held_out: Any = None,
    **options: Any,
) -> Selection:
    """Fit several models to the same data, and rank them by a criterion.

    Every model gets its first starts, and those that might then still win get the whole search.

    Args:
        models: the candidates, such as mixtures with several numbers of components.
        data: as in `fit`.
        criterion: `"bic"` (Schwarz, 1978), `"aic"`, `"icl"` or `"held-out"`. ICL is BIC minus twice
            the log-probability of each row's most probable state (Biernacki, Celeux and Govaert,
            2000). The last is minus twice the log-likelihood of `held_out`, or without that, of
            each fifth of the data under a fit to the rest.
        held_out: rows for the criterion `"held-out"`.
        **options: those of `fit`.

    Returns:
        A `Selection`.

    Raises:
        InputError: no model can be fitted to the data.

    Example:
        >>> import genem
        >>> models = [genem.models.GaussianMixture(k) for k in (1, 2)]
        >>> selection = genem.select(models, genem.datasets.faithful())
        >>> selection.best_model.components
        2
    """
    if criterion not in _CRITERIA:
        raise InputError(f"criterion must be one of {_CRITERIA}, not {criterion!r}.")
    if held_out is not None and criterion != "held-out":
        raise InputError('held_out is for criterion="held-out".')
    if options.get("checkpoint") is not None:
        raise InputError("A checkpoint belongs to one fit, and select makes many.")
    if not isinstance(models, Iterable) or not (models := list(models)) or transformed():
        raise InputError("select needs a list of one or more models, outside jit and vmap.")
    pairs = list(zip(models, _stand_ins(models, data, options), strict=True))
    fit_one = partial(
        _candidate, data=data, criterion=criterion, held_out=held_out, options=options
    )
    with briefly():
        found = [fit_one(*pair) for pair in pairs]
    for index in np.argsort([one.score for one in found]):
        least = np.nanmin([np.inf, *(one.score for one in found)])
        if options.get("restarts") is None and _may_reach(found[index], least):
            found[index] = fit_one(*pairs[index])
    results, scores, notes, errors = map(list, zip(*found, strict=True))
    if all(errors):
        raise errors[0]
    if not np.isfinite(scores).any():
        warn("No model has a score. See the notes of the selection.")
    return Selection(criterion, models, results, np.array(scores), notes)


class _Candidate(NamedTuple):
    result: Result | None
    score: float
    note: str
    error: InputError | None = None


def _may_reach(candidate: _Candidate, score: float) -> bool:
    """Whether a longer search may: it seldom gains more than the range of the first starts."""
    if candidate.result is None or not np.isfinite(candidate.score):
        return False
    values = [optimum.objective for optimum in candidate.result.optima]
    return candidate.score - 2 * (values[0] - values[-1]) <= score


def _candidate(
    model: Any, stand_in: Any, data: Any, criterion: str, held_out: Any, options: dict[str, Any]
) -> _Candidate:
    try:
        if resolve(model).hard:
            raise InputError("Hard EM has no likelihood to compare.")
        with warnings.catch_warnings(), repeated(stand_in is not model):
            warnings.simplefilter("ignore", FitWarning)  # the table has the statuses
            result = fit(stand_in, data, **options)
            score = np.nan
            if result.converged:
                score = _score(criterion, result, held_out, options)
    except InputError as error:
        return _Candidate(None, np.nan, str(error), error)
    found = result if stand_in is model else _unpadded(result, stand_in, model)
    unscored = "a fold failed" if np.isnan(score) else "a held-out row has probability 0"
    note = unscored if found.converged and not np.isfinite(score) else str(found.status)
    return _Candidate(
        found, score + {"aic": found.aic, "held-out": 0}.get(criterion, found.bic), note
    )


def _stand_ins(models: list[Any], data: Any, options: dict[str, Any]) -> list[Any]:
    """On few rows, the models that can share compiled code do."""
    chosen = any(options.get(name) is not None for name in ("init", "labels", "fixed", "mesh"))
    shared = models if chosen or isinstance(data, Batches) else stand_ins(models)
    if all(map(operator.is_, shared, models)):
        return models
    cells = np.size(np.asarray(data, object) if isinstance(data, list) else data)
    return models if cells > _MOST_PADDED_CELLS else shared


def _unpadded(result: Result, stand_in: Any, model: Any) -> Result:
    with snapshot(model) as frozen:
        return replace(
            result,
            params=stand_in.unpadded(result.params),
            free_parameters=result.free_parameters - stand_in.spare_parameters(result.params),
            _findings=result._findings._replace(idle=stand_in.trimmed(result._findings.idle)),
            _model=frozen,
        )


def _score(criterion: str, result: Result, held_out: Any, options: Any) -> Any:
    """What the criterion adds to BIC or AIC, or for held-out data all of it."""
    if criterion in ("bic", "aic"):
        return 0.0
    shared = {name: options.get(name) for name in ("labels", "dtype")}
    fitted, data = result._fitted_model(), result._inputs(None)[0]
    if held_out is not None and not is_shared(result._mesh):
        held_out = result._inputs(held_out)[0]
        return -2 * log_likelihood(fitted, result.params, held_out, dtype=shared["dtype"])
    with prepare_call(fitted, data, weights=options.get("weights"), mesh=result._mesh) as call:
        table = call.whole
    if criterion == "icl":
        states = posterior(fitted, result.params, data, **shared)
        if not isinstance(states, np.ndarray | list) or resolve(fitted).dynamics:
            raise InputError("ICL needs a discrete latent.")
        states = np.vstack(states) if isinstance(states, list) else states
        return -2 * table.weights @ np.log(states.max(1))
    total, weights = 0.0, table.several_units("Cross-validation")
    for fold in _folds(weights):
        rest = fit(fitted, data, **options | {"weights": weights - fold})
        held = log_likelihood(fitted, rest.params, data, weights=fold, **shared)
        total -= 2 * held if rest.converged else np.nan
    return total


def _folds(weights: np.ndarray) -> np.ndarray:
    """The weight that each row has in each fold. Copies of a row are dealt one by one."""
    rng, whole = np.random.default_rng(0), bool(np.all(weights % 1 == 0))
    counts, order = weights if whole else 1.0 * (weights > 0), rng.permutation(len(weights))
    if counts.sum() < _FOLDS:
        raise InputError(f"Cross-validation needs at least {_FOLDS} rows or sequences.")
    if counts.max() > 1:
        return rng.multinomial(counts.astype(int), np.full(_FOLDS, 1 / _FOLDS)).T
    dealt = np.empty(len(weights), int)
    dealt[order] = np.cumsum(counts[order]) % _FOLDS
    return weights * (dealt == np.arange(_FOLDS)[:, None])


def _name(model: Any) -> str:
    if function := getattr(model, "function", None):
        return getattr(function, "__name__", "program")
    if type(model).__repr__ is object.__repr__:
        return type(model).__name__
    return re.sub(r", \w+=None|<class '[\w.]*\.|'>", "", repr(model))
