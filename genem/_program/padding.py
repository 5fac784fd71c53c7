"""A program that counts or sums a group's members would take in the padding with them."""

import jax
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from genem._core.errors import InputError
from genem._core.runtime import entry, traced
from genem._data.groups import MEMBER
from genem._program.discovery import discover
from genem._program.e_step import centred
from genem._program.outline import Runner

_MOST_GROUPS = 16


def require_blind_to_padding(runner: Runner, groups: dict[str, np.ndarray]) -> None:
    """Some padded groups of one size must have the same density without their padding."""
    sizes = groups[MEMBER].sum(1)
    size = sizes[sizes < groups[MEMBER].shape[1]].max()
    padded = {name: column[sizes == size][:_MOST_GROUPS] for name, column in groups.items()}
    bare = {
        name: column[:, :size] if column.ndim > 1 else column for name, column in padded.items()
    }
    try:
        outline = discover(runner.function, entry(bare, 0), missing=True)
    except InputError:  # it is written for one width, with a meaning for each place
        return
    if outline.shapes != runner.outline.shapes:
        return

    def log_joints(runner: Runner, groups: dict[str, np.ndarray]) -> Array:
        params, rng = {}, np.random.default_rng(0)
        for name, shape in outline.shapes.items():
            bijection = biject_to(outline.constraints[name])
            params[name] = bijection(rng.normal(size=bijection.inverse_shape(shape)) / 100)

        def of_one(x: dict[str, Array], state: Array) -> Array:
            return runner.log_joint(params, x, centred(runner, params, x, state))

        return jax.vmap(jax.vmap(of_one, (None, 0)), (0, None))(
            jax.device_put(groups), outline.each_state
        )

    unpadded = Runner(runner.function, outline)
    if outline.latents == runner.outline.latents:
        first, second = jax.jit(lambda: (log_joints(runner, padded), log_joints(unpadded, bare)))()
        if traced(first) or np.allclose(first, second, rtol=1e-4, equal_nan=True):
            return
    raise InputError(
        "The program depends on how far the groups are padded, as len(), sum() and mean() over a "
        'group do. Leave the padding out, as in y.sum(where=row["_member"]).'
    )
