"""Refits to resampled and simulated data, many at a time under `vmap`."""

import itertools
import math
import numbers
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from genem._analysis.uncertainty import upper_tail
from genem._api.fit import fit
from genem._api.functions import posterior_at
from genem._api.result import Result
from genem._api.sampling import sample
from genem._calls.call import Call, prepare_call, prepare_call_at, read_key
from genem._core.compiled import compiled
from genem._core.errors import InputError, warn
from genem._core.protocols import Params
from genem._core.runtime import entry, precision, transformed
from genem._data.processes import is_shared
from genem._data.table import Table
from genem._engine.status import Status

_MOST_CELLS, _MOST_REPLICATES = 2**21, 100  # in one batch of replicates
_MOST_AXES = 10  # that could be the components'


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The refits of a bootstrap that converged.

    Attributes:
        params: with the replicates on a first axis, and the components in the order of the fit.
        failed: how many refits did not converge, and are left out.

    Example:
        >>> import genem
        >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
        >>> refits = genem.bootstrap(result, 20)
        >>> refits.params["means"].shape
        (20, 2, 2)
    """

    params: Params
    failed: int

    def standard_errors(self) -> Params:
        """Compute the standard deviation of each estimate over the replicates.

        Returns:
            A dict shaped as the parameters.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> refits = genem.bootstrap(result, 20)
            >>> refits.standard_errors()["means"].shape
            (2, 2)
        """
        return {name: values.std(0, ddof=1) for name, values in self.params.items()}

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Compute percentile intervals.

        Args:
            level: their coverage.

        Returns:
            For each parameter, its lower and upper ends.

        Example:
            >>> import genem
            >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
            >>> refits = genem.bootstrap(result, 20)
            >>> lower, upper = refits.intervals(0.9)["weights"]
            >>> print((lower < upper).all())
            True
        """
        tail = upper_tail(level)
        return {name: tuple(np.quantile(v, [1 - tail, tail], 0)) for name, v in self.params.items()}

    def __repr__(self) -> str:
        return f"Bootstrap(standard_errors={self.standard_errors()}, failed={self.failed})"


@dataclass(frozen=True, eq=False)
class LikelihoodRatio:
    """The outcome of `likelihood_ratio_test`.

    Attributes:
        statistic: twice the gain in log-likelihood of the larger model.
        p_value: (1 + the replicates at or above the statistic) / (1 + the replicates).
        simulated: the statistic in each replicate that did not fail.
        failed: how many replicates failed, and are left out.

    Example:
        >>> import genem
        >>> genem.LikelihoodRatio(9.1, 0.01, [], 0).p_value
        0.01
    """

    statistic: float
    p_value: float
    simulated: np.ndarray = field(repr=False)
    failed: int


def bootstrap(
    result: Result, replicates: int = 200, *, seed: ArrayLike = 0, parametric: bool = False
) -> Bootstrap:
    """Estimate the sampling distribution of a fit by the bootstrap (Efron, 1979).

    The refits start from the estimate, and run together under `vmap`.

    Args:
        result: an eager fit, which keeps its data.
        replicates: how many refits.
        seed: an integer or a JAX key.
        parametric: whether to simulate from the fit. Otherwise rows, groups or whole sequences are
            drawn with replacement.

    Returns:
        A `Bootstrap`.

    Raises:
        InputError: the result keeps no data, or they cannot be resampled in this way.

    Example:
        >>> import genem
        >>> result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
        >>> refits = genem.bootstrap(result, 20)
        >>> refits.failed
        0
    """
    model, table = _model_and_table(result, replicates, parametric)
    data, labels, _ = result._inputs(None)
    weights = None if parametric else table.several_units("This bootstrap")

    def refit(key: Array) -> tuple[Params, Array]:
        options = {"init": result.params, "fixed": result._fixed, "labels": labels}
        if weights is None:
            new = fit(model, _simulated(model, result.params, table, key), **options)
        else:
            counts = jax.random.multinomial(
                key, max(round(weights.sum()), 1), weights / weights.sum()
            )
            new = fit(model, data, weights=counts, **options)
        return new.params, new.converged

    params, sound = _in_batches(refit, result, table, replicates, seed)
    failed = _count_failures(sound, "did not converge")
    params = {name: values[sound] for name, values in params.items()}
    if labels is None:  # which would tell the components apart
        rows = table.sample().data if table.lengths is None else table.as_given(table.data)
        with prepare_call_at(model, result.params, rows, dtype=result._dtype) as (call, _):
            _align(result, call, params)
    return Bootstrap(params, failed)


def likelihood_ratio_test(
    null: Result, alternative: Result, replicates: int = 99, *, seed: ArrayLike = 0
) -> LikelihoodRatio:
    """Test whether the larger of two fits is needed, by the parametric bootstrap (McLachlan, 1987).

    For one more component of a mixture, the usual chi-squared distribution does not hold. Both
    models are refitted to data simulated from `null`, the larger with the `restarts` of its own
    fit.

    Args:
        null: the fit of the smaller model.
        alternative: that of the larger, to the same data.
        replicates: how many data sets to simulate.
        seed: an integer or a JAX key.

    Returns:
        A `LikelihoodRatio`.

    Raises:
        InputError: the fits have other data, or `alternative` has no more free parameters.

    Example:
        >>> import genem
        >>> data, model = genem.datasets.faithful(), genem.models.GaussianMixture
        >>> one, two = (genem.fit(model(k, "tied"), data, restarts=2) for k in (1, 2))
        >>> genem.likelihood_ratio_test(one, two, replicates=9).p_value
        0.1
    """
    model, table = _model_and_table(null, replicates, True)
    larger, same = _model_and_table(alternative, replicates, True)
    columns = zip(table.columns().values(), same.columns().values(), strict=False)
    if len(table) != len(same) or not all(
        np.array_equal(a.ravel(), b.ravel(), True) for a, b in columns
    ):
        raise InputError("null and alternative must be fits to the same data.")
    if alternative.free_parameters <= null.free_parameters:
        raise InputError("alternative must have more free parameters than null.")

    def compare(key: Array) -> tuple[Array, Array]:
        draw, starts = jax.random.split(key)
        data = _simulated(model, null.params, table, draw)
        small = fit(model, data, init=null.params, fixed=null._fixed)
        large = fit(
            larger,
            data,
            seed=starts,
            restarts=1 if alternative.starts == 1 else alternative._restarts,
            fixed=alternative._fixed,
            max_iter=1000,
        )
        # The spare component is not identified, so a sound fit may still be creeping.
        sound = small.converged & (large.status < Status.DEGENERATE)
        return 2 * jnp.maximum(large.log_likelihood - small.log_likelihood, 0), sound

    simulated, sound = _in_batches(compare, null, table, replicates, seed)
    failed, simulated = _count_failures(sound, "were degenerate or failed"), simulated[sound]
    statistic = max(2 * float(alternative.log_likelihood - null.log_likelihood), 0)
    p_value = (1 + int(np.sum(simulated >= statistic))) / (1 + len(simulated))
    return LikelihoodRatio(statistic, p_value, simulated, failed)


def _model_and_table(result: Result, replicates: Any, parametric: bool) -> tuple[Any, Table]:
    """The model and its data. To simulate, a row of weight 3 becomes three rows."""
    if not isinstance(result, Result) or result._data is None or transformed():
        raise InputError("A bootstrap needs the result of a fit made outside jit and vmap.")
    if not result.converged:
        raise InputError(f"A bootstrap needs a fit that converged. {result.message}")
    if not isinstance(replicates, numbers.Integral) or int(replicates) < 2:
        raise InputError(f"replicates must be an integer, 2 or more, not {replicates!r}.")
    (data, labels, weights), model = result._data, result._fitted_model()
    mesh = result._mesh if is_shared(result._mesh) else None
    with prepare_call(
        model, data, weights=weights, dtype=result._dtype, mesh=mesh, spread=False
    ) as call:
        table = call.whole
    if not parametric or (weights is None and labels is None):
        return model, table
    if labels is not None or table.listed or np.any(table.weights % 1):
        raise InputError(
            "Data cannot be simulated with labels, or with weights that are not whole rows."
        )
    rows = jax.tree.map(lambda a: np.repeat(a, table.weights.astype(int), 0), table.data)
    return model, Table(rows, np.ones(int(table.weights.sum())), None)


def _simulated(model: Any, params: Params, table: Table, key: Array) -> Any:
    """Data like the table's, with its covariates and its missing cells."""
    old = table.as_given(table.data)
    new = sample(model, params, None, key, old, dtype=None)
    if len({jax.tree.structure(new), jax.tree.structure(old)}) > 1:
        raise InputError(
            "To simulate, each observed value must be cells of the row, as they stand."
        )
    return jax.tree.map(lambda a, b: jnp.where(np.isnan(a), a, b), old, new)


def _in_batches(
    function: Callable[[Array], Any], result: Result, table: Table, count: int, seed: ArrayLike
) -> Any:
    cells = sum(column.size for column in table.columns().values())
    batches = -(-count // int(np.clip(_MOST_CELLS // cells, 1, _MOST_REPLICATES)))
    with precision(result._dtype):
        keys = jax.random.split(read_key(seed), (batches, -(-count // batches)))
        of_batch = compiled(calls=math.inf)(jax.vmap(function))
        found = [jax.device_get(of_batch(batch)) for batch in keys]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


def _count_failures(sound: np.ndarray, how: str) -> int:
    failed = int(np.sum(~sound))
    if sound.sum() < 2:
        raise InputError(f"{failed} of the {len(sound)} refits {how}. Try a smaller model.")
    if failed > len(sound) / 20:
        warn(f"{failed} of the {len(sound)} refits {how} and are left out, which biases the rest.")
    return failed


def _align(result: Result, call: Call, replicates: Params) -> None:
    """Renumber each replicate's components so that they claim the rows that the fit's do."""

    def claims(params: Params) -> Any:
        found = posterior_at(call, params)
        return np.vstack(found) if isinstance(found, list) else found

    if not isinstance(original := claims(result.params), np.ndarray):
        return
    from scipy.optimize import linear_sum_assignment  # which takes 0.1 s to load

    axes = None
    for index in range(len(next(iter(replicates.values())))):
        params = entry(replicates, index)
        try:
            order = linear_sum_assignment(original.T @ claims(params), maximize=True)[1]
        except InputError:  # a row that this replicate left out is impossible under it
            continue
        if (np.diff(order) < 0).any():
            axes = _component_axes(result.params, claims, original) if axes is None else axes
            fixed = _renumbered(result._fixed, axes, order)
            if all(np.array_equal(fixed[n], v, True) for n, v in result._fixed.items()):
                for name, value in _renumbered(params, axes, order).items():
                    replicates[name][index] = value


def _component_axes(params: Params, claims: Any, original: np.ndarray) -> tuple[Any, ...]:
    """The axes whose reordering only renumbers the states. None do, if the states are not alike."""
    count = original.shape[1]
    order = np.roll(np.arange(count), 1)
    axes = [
        (n, axis) for n, v in params.items() for axis, size in enumerate(v.shape) if size == count
    ]
    subsets = (s for size in range(len(axes), 0, -1) for s in itertools.combinations(axes, size))
    for subset in itertools.islice(subsets, 2**_MOST_AXES):
        with suppress(InputError):
            if np.allclose(
                claims(_renumbered(params, subset, order)), original[:, order], atol=1e-5
            ):
                return subset
    return ()


def _renumbered(params: Params, axes: tuple[Any, ...], order: np.ndarray) -> Params:
    params = dict(params)
    for name, axis in axes:
        if name in params:
            params[name] = np.take(params[name], order, axis)
    return params
