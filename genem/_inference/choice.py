"""Which `Inference` a model gets: the one place that asks what kind of latent it has."""

from dataclasses import replace

from genem._core.bound_model import BoundModel
from genem._core.errors import InputError
from genem._core.protocols import Params
from genem._core.runtime import entry, without_running
from genem._data.rows import Rows
from genem._inference.finite import states_of
from genem._inference.kinds import (
    Enumeration,
    GivenPoints,
    Inference,
    Integration,
    Partition,
    posterior_of,
)
from genem._inference.markov import ForwardBackward, PartitionedChain
from genem._inference.state_space import Kalman
from genem._inference.weighted import Weighted


def inference_for(
    model: BoundModel, params: Params, rows: Rows, partition: bool = False
) -> Inference:
    """With `partition`, the labels alone decide the states."""

    if model.dynamics:
        if rows.labels is not None or model.hard:
            raise InputError("Labels and a starting partition need a discrete latent.")
        return Kalman(model, None, False)

    def choose() -> Inference:
        like = model.posterior_like
        posterior = like() if like else posterior_of(model, params, entry(rows.data, 0))
        states, given = states_of(posterior), isinstance(posterior, Weighted)
        if (rows.labels is not None or model.hard) and (states is None or states.ndim > 1):
            raise InputError(
                "Labels, a starting partition and hard EM need one latent with a fixed number of "
                "states, such as a Categorical."
            )
        finite = states is not None and not (given and posterior.values is not None)
        if rows.steps is not None and partition:
            return PartitionedChain(replace(model, block_kernel=None), states, finite, observations)
        if rows.steps is not None:
            return ForwardBackward(model, states, finite)
        if partition and finite:
            return Partition(model, states, finite)
        kind = GivenPoints if given else Enumeration if finite else Integration
        return kind(model, states, finite)

    observations = rows.total if partition else None
    return without_running(choose)


def may_stall(model: BoundModel) -> bool:
    """Whether a slow run should be finished by Newton's method on the likelihood.

    EM can hardly move the coefficients of a continuous latent that is all but known: from a column
    with little noise, from its own small variance, or from a covariate far from 0.
    """
    if model.dynamics:
        return Kalman(model, None, False).has_q
    return bool(model.may_stall) and not model.has_constant_points
