"""One EM update of a hidden Markov model with normal emissions, beside hmmlearn and dynamax."""

import logging
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from dynamax.hidden_markov_model import DiagonalGaussianHMM
from hmmlearn.hmm import GaussianHMM
from timing import Fit, against, finish, per_update, require_agreement, row, updates_of

import genem

CASES = [(1024, 200, 4, 8, (5, 2.5)), (1, 200_000, 4, 4, (1.5, 1.5))]  # with the bars


def simulate(sequences: int, steps: int, columns: int, states: int) -> tuple[Any, genem.Params]:
    """A chain that stays for about ten steps, and a rough start."""
    rng = np.random.default_rng(0)
    jumps = rng.integers(states, size=(sequences, steps)) * (rng.random((sequences, steps)) < 0.1)
    path = (rng.integers(states, size=(sequences, 1)) + jumps.cumsum(1)) % states
    centres = 1.5 * rng.normal(size=(states, columns))
    return rng.normal(centres[path]), {
        "initial": np.full(states, 1 / states),
        "transitions": 0.5 * np.eye(states) + 0.5 / states,
        "loc": rng.normal(centres, 0.5),
        "scale": np.full(centres.shape, 1.5),
    }


def with_hmmlearn(data: np.ndarray, start: genem.Params, updates: int) -> genem.Params:
    options = {"init_params": "", "covars_prior": 0, "implementation": "scaling", "tol": -np.inf}
    peer = GaussianHMM(len(start["initial"]), n_iter=updates, **options)
    peer.startprob_, peer.transmat_ = start["initial"], start["transitions"]
    peer.means_, peer.covars_ = start["loc"], start["scale"] ** 2
    peer.fit(np.concatenate(data), [data.shape[1]] * len(data))
    scale = np.diagonal(peer.covars_, axis1=1, axis2=2) ** 0.5
    return dict(zip(start, (peer.startprob_, peer.transmat_, peer.means_, scale), strict=True))


def with_dynamax(data: np.ndarray, start: genem.Params) -> Fit:
    """Its priors are as weak as they can be, and each length of fit is compiled only once."""
    weak = dict.fromkeys(("concentration", "scale", "mean_concentration"), 1e-9)
    peer = DiagonalGaussianHMM(
        *start["loc"].shape,
        1 + 1e-9,
        1 + 1e-9,
        **{f"emission_prior_{k}": v for k, v in weak.items()},
    )
    params, props = peer.initialize(
        jax.random.key(0), "prior", *map(jax.device_put, start.values())
    )
    compiled = cache(lambda n: jax.jit(lambda p, x: peer.fit_em(p, props, x, None, n, False)[0]))

    def fit(updates: int) -> genem.Params:
        found = jax.device_get(compiled(updates)(params, data))
        values = found.initial.probs, found.transitions.transition_matrix, *found.emissions
        return dict(zip(start, values, strict=True))

    fit(2)
    return fit


def main() -> None:
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    jax.config.update("jax_enable_x64", True)
    names = "hmmlearn, ms", "dynamax", "genem", "times hmmlearn", "times dynamax"
    row("sequences x steps x columns, states", *names, heading=True)
    for sequences, steps, columns, states, bars in CASES:
        problem = simulate(sequences, steps, columns, states)
        fits: list[Fit] = [
            partial(with_hmmlearn, *problem),
            with_dynamax(*problem),
            updates_of(genem.models.HiddenMarkov(states, dist.Normal), *problem),
        ]
        for fit, tolerance in zip(fits, (1e-8, 1e-2), strict=False):  # dynamax keeps some prior
            require_agreement(fit(3), fits[2](3), tolerance)
        *theirs, ours = per_update(fits)
        ratios = map(against, theirs / ours, bars)
        row(f"{sequences:,} x {steps:,} x {columns}, {states}", *theirs, ours, *ratios)
    finish()


if __name__ == "__main__":
    main()
