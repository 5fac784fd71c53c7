"""The outcome of a fit."""

from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from genem._analysis.optima import Optimum, advice, optima_of
from genem._analysis.point import examining
from genem._analysis.stationarity import stationarity_at
from genem._analysis.summary import estimates, summarise
from genem._analysis.tables import as_frame
from genem._analysis.uncertainty import (
    Uncertainty,
    uncertainty,
    uncertainty_at,
    upper_tail,
    warn_of_gaps,
)
from genem._api import functions, sequences
from genem._api.sampling import sample
from genem._calls.report import describe
from genem._core.bound_model import resolve
from genem._core.errors import InputError, warn, with_names
from genem._core.protocols import Params
from genem._core.runtime import namespace, to_host, traced, transformed
from genem._core.snapshot import Snapshot
from genem._data.frames import Framed, Schema, with_schema
from genem._engine.status import Status
from genem._engine.verdict import Findings


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fitted model, as `fit` returns it.

    It is a pytree, so under `vmap` every field gains an axis. The methods that take `data` default
    to the data and labels of an eager fit.

    Attributes:
        params: the estimates, as a dict of arrays.
        log_likelihood: the total at `params`, without the prior.
        log_prior: the log-density of the prior at `params`; 0 without one.
        history: the objective, which is the sum of those two, at the start and after each update. A
            traced fit has `max_iter + 1` entries, and repeats the last value to fill them.
        iterations: the updates made from the winning start, those inside acceleration included.
        free_parameters: their number, allowing for constraints and fixed values.
        observations: the number of rows, or the sum of their weights.
        starts: how many starts were run.
        failed_starts: how many of those failed or were degenerate.
        log_likelihood_error: the standard error of a log-likelihood that importance sampling
            estimates, and else 0.
        histories: the history from every start of an eager fit, unless they competed on a sample.

    Example:
        >>> import genem
        >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
        >>> print(result.params["means"].shape, result.free_parameters)
        (2, 2) 11
    """

    params: Params
    log_likelihood: Any
    log_prior: Any
    history: Any
    iterations: Any
    free_parameters: Any
    observations: Any
    starts: Any
    failed_starts: Any
    _fixed: Params
    _status: Any
    _findings: Findings
    _model: Snapshot
    _shortfalls: Any = None  # below the objective, for each start; None in a file that lacks them
    log_likelihood_error: Any = 0.0
    _schema: Schema | None = None
    # These four are not part of the pytree.
    histories: tuple[Any, ...] = ()
    _data: tuple[Any, ...] | None = None  # with labels and weights
    _mesh: Any = None
    _restarts: int | None = None  # as given to `fit`

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the columns that the model read, if the data were a data frame."""
        return self._schema.names if self._schema else None

    @property
    def status(self) -> Any:
        """A `Status`; an array of their integers when traced or batched."""
        return Status(int(self._status)) if self._is_single else self._status

    @property
    def converged(self) -> Any:
        """Whether the gradient of the objective vanishes, and the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """The status in words, with its cause and remedy."""
        if not self._is_single:
            return "A traced or batched result has a status, but no message, for each of its fits."
        findings, started = to_host(self._findings), np.isfinite(np.asarray(self.history)[0])
        derived = getattr(self._model.restore(), "steps_are_derived", False)
        text = describe(self.status, findings, int(self.iterations), bool(started), derived)
        text += " The likelihood is approximate, by Laplace's method." * self.approximate
        if error := float(self.log_likelihood_error):
            text += f" The log-likelihood has a simulation error of {error:.2g}."
        text = " ".join([text, *advice(self.optima if self.converged else [])])
        return with_names(text, self._schema.numbered if self._schema else ())

    @property
    def approximate(self) -> bool:
        """Whether `log_likelihood`, and all that rests on it, is Laplace's approximation."""
        return bool(resolve(self._model.restore()).approximate)

    @property
    def starts_at_best(self) -> Any:
        """How many of the `starts` reached the objective of this fit. None if that is not known."""
        return None if self._shortfalls is None else (self._shortfalls == 0).sum(-1)

    @property
    def optima(self) -> list[Optimum]:
        """The values at which the starts ended, from the best down, each with its count.

        Unless `restarts` was given, those below the best are approximate: such a run is given up
        once it cannot win, and on large data it sees only a sample.
        """
        if not self._is_single:
            raise InputError("A traced or batched result lists no optima. It has starts_at_best.")
        if self._shortfalls is None:
            return []
        best = float(self.log_likelihood) + float(self.log_prior)
        return optima_of(best, np.asarray(self._shortfalls))

    @property
    def aic(self) -> Any:
        """Akaike's criterion, 2 p - 2 log L, for p free parameters. Lower is better."""
        return 2 * self.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> Any:
        """Schwarz's criterion, p log n - 2 log L, for p free parameters. Lower is better."""
        log = namespace(self.observations).log
        return self.free_parameters * log(self.observations) - 2 * self.log_likelihood

    def posterior(self, data: Any = None) -> Any:
        """Compute p(z | x) for each row, at the estimates.

        Args:
            data: rows like those of the fit; by default those themselves.

        Returns:
            The responsibilities (n, K), or a NumPyro distribution, as `genem.posterior` does.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> result.posterior().shape
            (272, 2)
        """
        return self._apply(functions.posterior, data)

    def predict(self, data: Any = None) -> Any:
        """Predict each row's latent.

        Args:
            data: rows like those of the fit; by default those themselves.

        Returns:
            The most probable state (n,), which for a hidden Markov model is the Viterbi path; or
            the posterior mean of a continuous latent. For a network, a dict by the latents' names.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> import numpy as np
            >>> print(sorted(np.bincount(result.predict()).tolist()))
            [97, 175]
        """
        return self._apply(functions.predict, data)

    def score(self, data: Any = None) -> Any:
        """Compute each row's log-likelihood.

        Args:
            data: rows like those of the fit; by default those themselves.

        Returns:
            (n,). For a step of a sequence it is given the earlier steps. For a list of sequences,
            there is one number for each.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> print(result.score().sum().round(2))
            -1130.26
        """
        return self._apply(functions.score, data)

    def latents(self, data: Any = None) -> dict[str, Any]:
        """Compute the marginal posterior of each of a program's latents.

        Args:
            data: rows like those of the fit; by default those themselves.

        Returns:
            By name, a discrete latent's probabilities (n, ..., levels), and a continuous one's
            mean.

        Raises:
            InputError: the model does not name its latents.

        Example:
            >>> import genem, numpyro.distributions as dist
            >>> counts, days = genem.datasets.deaths()
            >>> result = genem.fit(genem.models.Mixture(2, dist.Poisson), counts, weights=days)
            >>> result.latents()["component"].shape
            (10, 2)
        """
        return self._apply(functions.latents, data)

    def impute(self, data: Any = None) -> Any:
        """Fill each missing cell with its expectation, given the rest of its row or sequence.

        In a program, `Mixture` or `HiddenMarkov`, a count is rounded, and a categorical cell gets
        its most probable level.

        Args:
            data: rows like those of the fit; by default those themselves.

        Returns:
            The data in their own form, without NaN.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> print(result.impute([[2.0, float("nan")]]).round())
            [[ 2. 54.]]
        """
        data, rows = self._inputs(data)[0], self._apply(functions.impute, data)
        named = isinstance(data, Framed) and not traced(rows)
        return data.schema.decode(rows, data.data, within=True) if named else rows

    def sample(self, n: int | None = None, seed: ArrayLike = 0, *, data: Any = None) -> Any:
        """Draw new rows from the fitted model.

        Args:
            n: how many, with any covariates from random rows of the data; for a chain, the length
                of one sequence. Without it, one row is drawn for each row of the data.
            seed: an integer or a JAX key.
            data: the rows to take covariates from; by default those of the fit.

        Returns:
            Rows in the form of the data.

        Raises:
            InputError: the model cannot sample, or needs covariates and has none.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> result.sample(5, seed=1).shape
            (5, 2)
        """
        data, _, weights = (None,) * 3 if data is None and not self._data else self._inputs(data)
        model = self._fitted_model()
        return self._named(
            sample(model, self.params, n, seed, data, weights=weights, dtype=self._dtype), data
        )

    def filter(self, data: Any = None) -> Any:
        """Compute p(stateₜ | x₁..ₜ) for each step of a chain.

        Args:
            data: rows like those of the fit; by default those themselves.

        Returns:
            Probabilities (n, K), or for a continuous state a NumPyro normal distribution.

        Raises:
            InputError: the rows of the model are not the steps of a chain.

        Example:
            >>> import genem, numpyro.distributions as dist
            >>> waits = genem.datasets.geyser()["waiting"]
            >>> result = genem.fit(genem.models.HiddenMarkov(2, dist.Normal), waits, restarts=2)
            >>> result.filter().shape
            (299, 2)
        """
        return self._apply(sequences.filtered, data)

    def forecast(
        self, horizon: int, data: Any = None, *, level: float = 0.95, inputs: Any = None
    ) -> Any:
        """Forecast the steps after each sequence.

        Args:
            horizon: how many steps.
            data: the sequences so far; by default those of the fit.
            level: of the prediction intervals of a state-space model.
            inputs: the covariates of those steps, if the model has any: a frame or a dict of
                numeric columns, or for data that are an array, whole rows with NaN for the rest.

        Returns:
            A named tuple with the distribution of the `states` and the expected `values`, and for a
            state-space model the ends `lower` and `upper`. For a list of sequences, a list of
            those.

        Raises:
            InputError: the rows of the model are not the steps of a chain.

        Example:
            >>> import genem, numpyro.distributions as dist
            >>> waits = genem.datasets.geyser()["waiting"]
            >>> result = genem.fit(genem.models.HiddenMarkov(2, dist.Normal), waits, restarts=2)
            >>> result.forecast(3).states.shape
            (3, 2)
        """
        found = self._apply(
            partial(sequences.forecast, horizon=horizon, level=level, inputs=inputs), data
        )
        data = self._inputs(data)[0]
        named = [
            type(one)(one.states, *(self._named(rows, data) for rows in one[1:]))
            for one in (found if isinstance(found, list) else [found])
        ]
        return named if isinstance(found, list) else named[0]

    def uncertainty(
        self, data: Any = None, *, sandwich: bool = False, weights: Any = None, labels: Any = None
    ) -> Uncertainty:
        """Compute standard errors, intervals and the covariance from the observed information.

        That is minus the Hessian of the objective, by automatic differentiation. A result that has
        been through JAX or a file needs the data, weights and labels of its fit again.

        Args:
            data: those of the fit.
            sandwich: whether to use the sandwich form (White, 1982), which assumes only that the
                rows are independent, and not that the model is right.
            weights: those of the fit.
            labels: those of the fit.

        Returns:
            An `Uncertainty`.

        Raises:
            InputError: there are too many parameters, or no likelihood, or no data.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> result.uncertainty().covariance.shape
            (14, 14)
        """
        given = data, labels, weights
        if self._data and any(value is not None for value in given):
            pairs = zip(("data", "labels", "weights"), self._data, given, strict=True)
            if lost := [name for name, own, new in pairs if own is not None and new is None]:
                raise InputError(f"The fit had {lost[0]} too. Pass all that it had, or nothing.")
        return self._at_the_fit(partial(uncertainty, sandwich=sandwich), data, weights, labels)

    def standard_errors(self, data: Any = None, **options: Any) -> Params:
        """Compute the standard error of each estimate.

        Args:
            data: as in `uncertainty`.
            **options: likewise.

        Returns:
            A dict shaped as `params`. A fixed entry has 0.

        Warns:
            FitWarning: some are NaN, as on a boundary or where the model is not identified.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> print(result.standard_errors()["weights"].round(3))
            [0.029 0.029]
        """
        return warn_of_gaps(self.uncertainty(data, **options)).standard_errors

    def summary(self, *, level: float = 0.95, sandwich: bool = False) -> str:
        """Report the estimates with errors and intervals, the criteria, and how the fit ended.

        Of more than 100 entries, it shows only the first few of each parameter.

        Args:
            level: of the confidence intervals.
            sandwich: as in `uncertainty`.

        Returns:
            Text, which a notebook shows as a table. Its method `to_frame()` gives a data frame with
            every entry.

        Raises:
            InputError: the result is traced or batched.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> print(result.summary().splitlines()[1])
            Stationarity: maximum
        """
        if not self._is_single:
            raise InputError("A traced or batched result has no summary.")
        upper_tail(level)
        found: Uncertainty | str
        verdict = "not examined"
        try:
            with self._at_the_fit(examining) as point:
                with suppress(InputError):
                    verdict = stationarity_at(point, with_gradient=False).kind
                found = uncertainty_at(point, sandwich)
        except InputError as error:
            found = str(error)
        kind = "sandwich" if sandwich else "observed information"
        return summarise(to_host(self), self._model.restore(), found, verdict, level, kind)

    def to_frame(self, backend: str = "pandas") -> Any:
        """List the estimates as a data frame. For their errors too, use `summary().to_frame()`.

        Args:
            backend: the library whose frame it is to be: `"pandas"`, `"polars"` or `"pyarrow"`.

        Returns:
            A frame with the columns `parameter` and `estimate`, and a row for each entry.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> result.to_frame()["parameter"].tolist()[:3]
            ['weights[0]', 'weights[1]', 'means[0, 0]']
        """
        if not self._is_single:
            raise InputError("A traced or batched result has no data frame.")
        return as_frame(estimates(to_host(self), self._model.restore()), backend)

    def __repr__(self) -> str:
        if not self._is_single:
            return f"Result(status={self._status!r}, log_likelihood={self.log_likelihood!r})"
        lines = [self.message, f"log-likelihood: {float(self.log_likelihood):.6f}"]
        for name, value in self.params.items():
            text = np.array2string(np.asarray(value), precision=5, prefix=f"{name}: ")
            lines.append(f"{name}: " + text.replace("\n\n", "\n"))
        return "\n".join(lines)

    @property
    def _is_single(self) -> bool:
        return not traced(self._status) and np.ndim(self._status) == 0

    @property
    def _dtype(self) -> Any:
        return np.float32 if self.log_likelihood.dtype == np.float32 else None

    def _fitted_model(self) -> Any:
        if not transformed() and self._model.is_outdated():
            warn("A global or other outside value that the model reads has changed since the fit.")
        return self._model.restore()

    def _inputs(self, data: Any, weights: Any = None, labels: Any = None) -> tuple[Any, ...]:
        """The data, labels and weights: those given, or else the fit's."""
        if data is None and self._data is None:
            raise InputError(
                "This result has been through JAX or a file, and keeps no data. Pass them."
            )
        if data is None and self._data:
            return self._data
        return with_schema(data, self._schema), labels, weights

    def _named(self, rows: Any, data: Any) -> Any:
        """New rows, as a frame like the data."""
        if self._schema is None or traced(rows):
            return rows
        like = data.data if isinstance(data, Framed) else None
        like = like[0] if isinstance(like, list | tuple) else like
        return self._schema.decode(rows, like)

    def _apply(self, function: Any, data: Any) -> Any:
        data, labels, _ = self._inputs(data)
        return function(self._fitted_model(), self.params, data, labels=labels, dtype=self._dtype)

    def _at_the_fit(self, function: Any, data: Any = None, *weights_and_labels: Any) -> Any:
        data, labels, weights = self._inputs(data, *weights_and_labels)
        options = {"weights": weights, "labels": labels, "fixed": self._fixed, "dtype": self._dtype}
        return function(self._fitted_model(), self.params, data, mesh=self._mesh, **options)


jax.tree_util.register_dataclass(
    Result,
    data_fields=[field.name for field in fields(Result)][:-5],
    meta_fields=["_schema"],
    drop_fields=["histories", "_data", "_mesh", "_restarts"],
)
