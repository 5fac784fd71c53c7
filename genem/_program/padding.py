"""A program that counts or sums a group's members would take in the padding with them."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from genem._core.compiled import compiled
from genem._core.errors import InputError
from genem._core.runtime import entry, traced
from genem._core.snapshot import Snapshot, snapshot
from genem._data.groups import MEMBER
from genem._program.discovery import discover
from genem._program.e_step import centred
from genem._program.outline import Runner

_MOST_GROUPS = 16


def is_blind_to_padding(runner: Runner, groups: dict[str, np.ndarray]) -> Any:
    """Whether some padded groups of one size have the same density without their padding.

    None if the program is written for one width, with a meaning for each place.
    """
    sizes = groups[MEMBER].sum(1)
    size = sizes[sizes < groups[MEMBER].shape[1]].max()
    padded = {name: column[sizes == size][:_MOST_GROUPS] for name, column in groups.items()}
    bare = {
        name: column[:, :size] if column.ndim > 1 else column for name, column in padded.items()
    }
    try:
        outline = discover(
            runner.function, jax.tree.map(np.ones_like, entry(bare, 0)), missing=True
        )
    except InputError:
        return None
    if outline.shapes != runner.outline.shapes:
        return None
    if outline.latents != runner.outline.latents:
        return False
    # In one snapshot, whatever the two happen to share would be part of the compiled code's key.
    with snapshot(runner) as wide, snapshot(Runner(runner.function, outline)) as narrow:
        first, second = _log_joints((wide, narrow), (padded, bare))
    return traced(first) or np.allclose(first, second, rtol=1e-4, equal_nan=True)


@compiled()
def _log_joints(runners: tuple[Snapshot, Snapshot], tables: tuple[Any, Any]) -> list[Array]:
    """At arbitrary parameters, for each group and state."""

    def of_all(runner: Runner, groups: dict[str, Array]) -> Array:
        params, outline, rng = {}, runner.outline, np.random.default_rng(0)
        for name, shape in outline.shapes.items():
            bijection = biject_to(outline.constraints[name])
            params[name] = bijection(rng.normal(size=bijection.inverse_shape(shape)) / 100)

        def of_one(x: dict[str, Array], state: Array) -> Array:
            return runner.log_joint(params, x, centred(runner, params, x, state))

        return jax.vmap(jax.vmap(of_one, (None, 0)), (0, None))(groups, outline.each_state)

    return list(map(of_all, map(Snapshot.restore, runners), tables))
