"""scikit-learn's `GaussianMixture`, fitted by genem. It also takes `sample_weight` and NaN."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from genem import models
from genem._api import functions
from genem._api.fit import fit
from genem._core.errors import FitWarning, InputError
from genem._core.extras import extra
from genem._core.protocols import Params
from genem._core.runtime import precision
from genem._data.numbers import as_numbers
from genem._engine.status import Status
from genem._statistics.normal import Components, Moments, diagonal
from genem.models._requirements import require_distinct_rows

with extra("sklearn"):
    from sklearn import mixture
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

__all__ = ["GaussianMixture"]

_STARTS = {
    "kmeans": "kmeans",
    "k-means++": "kmeans++",
    "random": "partition",
    "random_from_data": "random",
}
_LEAST_ROWS = 256  # fewer are padded, so that small data of any length share compiled code
_ARRAY = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


class GaussianMixture(mixture.GaussianMixture):
    """It has the arguments, attributes and methods of `sklearn.mixture.GaussianMixture`.

    A NaN cell is missing, and `sample_weight` holds frequencies. These differ:

    - `tol` bounds the gain per row that is still to come, not the last one, and updates are
      accelerated. `tol=0` makes exactly `max_iter` plain updates.
    - `reg_covar` enters the E-step too, so that the updates climb one objective: `lower_bounds_`.
    - `lower_bound_` is the mean log-likelihood at the fitted parameters, not one update earlier.
    - With `means_init` the start is not random, so `init_params` and `n_init` have no effect.

    Example:
        >>> import genem
        >>> from genem.sklearn import GaussianMixture
        >>> GaussianMixture(2, random_state=0).fit(genem.datasets.faithful()).means_.shape
        (2, 2)
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the parameters by EM.

        Args:
            X: the data, (n, d). A NaN cell is missing.
            y: ignored.
            sample_weight: (n,), how often each row counts.

        Returns:
            The estimator.

        Example:
            >>> import genem
            >>> from genem.sklearn import GaussianMixture
            >>> X = genem.datasets.faithful()
            >>> GaussianMixture(2, random_state=0).fit(X).converged_
            True
        """
        self._validate_params()
        X = validate_data(self, X, ensure_min_samples=2, **_ARRAY)
        weights, given = _weights(sample_weight, X), self._given()
        start = _STARTS[self.init_params]
        with precision(None):
            ridge = jnp.asarray(self.reg_covar, float)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # scikit-learn has its own, below
            result = fit(
                _Regularised(
                    self.n_components, self.covariance_type, None, ridge, start if given else None
                ),
                rows := _padded(X),
                weights=np.pad(weights / weights.sum(), (0, len(rows) - len(X))),  # totals: means
                init=given or start,
                restarts=1 if "means" in given else self.n_init,
                seed=check_random_state(self.random_state).randint(2**31 - 1),
                accelerate=self.tol > 0,
                tol=self.tol,
                max_iter=self.max_iter,
            )
        if not np.isfinite(result.history[0]):
            raise InputError("The likelihood of X overflows at the start. Rescale its columns.")
        self.weights_, self.means_, self.covariances_ = (
            result.params[name] for name in ("weights", "means", "covariances")
        )
        self.precisions_cholesky_, self.precisions_ = self._inverted(self.covariances_)
        self.n_iter_, self.lower_bounds_ = int(result.iterations), result.history[1:].tolist()
        self.lower_bound_ = _mean(self._each_row(functions.score, X), weights)
        # As in scikit-learn, meeting `tol` is enough, unless equal components have met it.
        apart = len(np.unique(self.means_.astype(np.float32), axis=0)) == self.n_components
        met = Status.CONVERGED, Status.NOT_STATIONARY, *[Status.SADDLE] * bool(apart)
        self.converged_ = result.status in met
        if self.verbose:
            for update in range(0, self.n_iter_ + 1, self.verbose_interval):
                print(f"Update {update}: objective {result.history[update]:.6f}")
            print(f"After {self.n_iter_} updates: mean log-likelihood {self.lower_bound_:.6f}")
        if not self.converged_ and (self.max_iter or result.status != Status.MAX_ITER):
            hint = " Or raise reg_covar." * (result.status == Status.DEGENERATE)
            warnings.warn(result.message + hint, ConvergenceWarning, stacklevel=2)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Estimate the parameters, and predict each row's component.

        Args:
            X: the data, (n, d). A NaN cell is missing.
            y: ignored.
            sample_weight: (n,), how often each row counts.

        Returns:
            The most probable components, (n,).

        Example:
            >>> import genem
            >>> from genem.sklearn import GaussianMixture
            >>> X = genem.datasets.faithful()
            >>> GaussianMixture(2, random_state=0).fit_predict(X).shape
            (272,)
        """
        return self.fit(X, y, sample_weight).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """Predict each row's component.

        Args:
            X: the data, (n, d). A NaN cell is missing.

        Returns:
            The most probable components, (n,).

        Example:
            >>> import genem
            >>> from genem.sklearn import GaussianMixture
            >>> X = genem.datasets.faithful()
            >>> GaussianMixture(2, random_state=0).fit(X).predict(X).shape
            (272,)
        """
        return self.predict_proba(X).argmax(1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Compute the responsibilities, given each row's observed cells.

        Args:
            X: the data, (n, d). A NaN cell is missing.

        Returns:
            Probabilities, (n, K).

        Example:
            >>> import genem
            >>> from genem.sklearn import GaussianMixture
            >>> X = genem.datasets.faithful()
            >>> GaussianMixture(2, random_state=0).fit(X).predict_proba(X).shape
            (272, 2)
        """
        return self._each_row(functions.posterior, self._read(X))

    def score_samples(self, X: Any) -> np.ndarray:
        """Compute the log-density of each row's observed cells.

        Args:
            X: the data, (n, d). A NaN cell is missing.

        Returns:
            An array (n,).

        Example:
            >>> import genem
            >>> from genem.sklearn import GaussianMixture
            >>> X = genem.datasets.faithful()
            >>> GaussianMixture(2, random_state=0).fit(X).score_samples(X).shape
            (272,)
        """
        return self._each_row(functions.score, self._read(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the mean log-likelihood.

        Args:
            X: the data, (n, d). A NaN cell is missing.
            y: ignored.
            sample_weight: (n,), how often each row counts.

        Returns:
            A number.

        Example:
            >>> import genem
            >>> from genem.sklearn import GaussianMixture
            >>> X = genem.datasets.faithful()
            >>> round(GaussianMixture(2, random_state=0).fit(X).score(X), 1)
            -4.2
        """
        scores = self.score_samples(X)
        return _mean(scores, _weights(sample_weight, scores))

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute Akaike's criterion, 2 p - 2 log L.

        Args:
            X: the data, (n, d). A NaN cell is missing.
            sample_weight: (n,), how often each row counts.

        Returns:
            A number. Lower is better.

        Example:
            >>> import genem
            >>> from genem.sklearn import GaussianMixture
            >>> X = genem.datasets.faithful()
            >>> print(round(GaussianMixture(2, random_state=0).fit(X).aic(X), -1))
            2280.0
        """
        deviance, _ = self._deviance(X, sample_weight)
        return deviance + 2 * self._n_parameters()

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute Schwarz's criterion, p log n - 2 log L, where n is the sum of the weights.

        Args:
            X: the data, (n, d). A NaN cell is missing.
            sample_weight: (n,), how often each row counts.

        Returns:
            A number. Lower is better.

        Example:
            >>> import genem
            >>> from genem.sklearn import GaussianMixture
            >>> X = genem.datasets.faithful()
            >>> print(round(GaussianMixture(2, random_state=0).fit(X).bic(X), -1))
            2320.0
        """
        deviance, observations = self._deviance(X, sample_weight)
        return deviance + np.log(observations) * self._n_parameters()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.array_api_support = True, False
        return tags

    def _read(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "means_")
        return validate_data(self, X, reset=False, **_ARRAY)

    def _params(self) -> Params:
        return {"weights": self.weights_, "means": self.means_, "covariances": self.covariances_}

    def _each_row(self, function: Any, X: np.ndarray) -> np.ndarray:
        model = models.GaussianMixture(self.n_components, self.covariance_type)
        return function(model, self._params(), _padded(X))[: len(X)]

    def _deviance(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        """And the number of observations."""
        scores = self.score_samples(X)
        weights = _weights(sample_weight, scores)
        return -2 * weights.sum() * _mean(scores, weights), weights.sum()

    def _given(self) -> Params:
        """What is known of the start."""
        if self.warm_start and hasattr(self, "means_"):
            return self._params()
        if self.weights_init is not None and not np.all(self.weights_init):
            raise InputError("weights_init has a 0, and that component would stay empty.")
        given = {"weights": self.weights_init, "means": self.means_init}
        if self.precisions_init is not None:
            try:
                given["covariances"] = self._inverted(self.precisions_init)[1]
            except np.linalg.LinAlgError:
                raise InputError(
                    "precisions_init must be symmetric and positive definite, and shaped for "
                    f"covariance_type={self.covariance_type!r}."
                ) from None
        return {name: value for name, value in given.items() if value is not None}

    def _inverted(self, matrices: Any) -> tuple[np.ndarray, np.ndarray]:
        """The upper triangular U for which U Uᵀ is the inverse; and the inverse."""
        dense, matrices = self.covariance_type in ("full", "tied"), as_numbers(matrices, "matrices")
        square = matrices if dense else matrices[..., None, None]
        factor = np.triu(np.linalg.inv(np.linalg.cholesky(square)).mT)
        if not np.allclose(square, square.mT, atol=1e-8 * abs(square).max()):
            raise np.linalg.LinAlgError
        return factor.reshape(matrices.shape), (factor @ factor.mT).reshape(matrices.shape)


@dataclass(frozen=True)
class _Regularised(models.GaussianMixture):
    """log p(x, k) - ridge trace(Σₖ⁻¹) / 2, whose M-step adds `ridge` to each variance.

    That is the mean of log p(x + ε, k) over noise ε of that variance. With the ridge in the M-step
    alone, an update could lower the likelihood.
    """

    ridge: Any = None  # a JAX array, so that all values share compiled code
    start: str | None = None  # the strategy that completes a partial `init`

    def validate(self, data: np.ndarray) -> None:
        require_distinct_rows(data, self.components)

    def init(
        self, key: Array, data: Array, given: Params | None = None, attempt: Any = 0
    ) -> Params:
        if given and "means" in given:
            return super().init(key, data, given)
        return self.starts[self.start or "random"](key, data)

    def _components(self, params: Params) -> Components:
        now = super()._components(params)
        penalties = self.ridge * diagonal(now.precisions).sum(1) / 2
        return Components(now.log_weights - penalties, now.means, now.covariances)

    def _estimates(self, params: Params, moments: Moments) -> Any:
        d = moments.first.shape[1]
        noise = self.ridge * (jnp.eye(d) if self._structure.dense else jnp.ones(d))
        second = moments.second + jnp.tensordot(moments.counts, noise, 0)
        return super()._estimates(params, moments._replace(second=second))


def _padded(X: np.ndarray) -> np.ndarray:
    return X if len(X) >= _LEAST_ROWS else np.resize(X, (_LEAST_ROWS, X.shape[1]))


def _weights(sample_weight: Any, rows: np.ndarray) -> np.ndarray:
    return _check_sample_weight(sample_weight, rows, dtype=np.float64, ensure_non_negative=True)


def _mean(scores: np.ndarray, weights: np.ndarray) -> float:
    """A row of weight 0 is no row, even if its score is infinite."""
    return float(np.average(np.where(weights > 0, scores, 0), weights=weights))
