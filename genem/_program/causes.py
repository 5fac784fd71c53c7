"""Why a row has no likelihood under a program, as messages with whether each applies."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.protocols import Params
from genem._program.e_step import centred
from genem._program.language import Tape
from genem._program.outline import Runner
from genem._program.unknowns import is_unknown


def of_nan(runner: Runner, params: Params, x: Any) -> dict[str, Array]:
    def read(tape: Tape) -> list[dict[str, Array]]:
        found: list[dict[str, Array]] = [{}, {}]
        for name, site in tape.sites.items():
            for text, flags in site.faults().items():
                flags = jnp.where(site.seen, flags, False) & ~jnp.asarray(is_unknown(flags))
                found[0][f"is refused: {text.format(repr(name))}"] = flags.any()
            text = (
                f"is missing, but the distribution of {name!r} depends on it. Only observed "
                "values can be missing: drop the row, fill the cell, or make it a latent with "
                "value=."
            )
            found[1][text] = is_unknown(site.log_density()) & runner.outline.missing
        return found

    first, second = jax.tree.map(jnp.any, _in_each_state(runner, params, x, read))
    return first | second


def of_zero(runner: Runner, params: Params, x: Any) -> dict[str, Array]:
    """A value that is outside the support in every state."""

    def read(tape: Tape) -> dict[str, Array]:
        return {
            text.format(repr(name)): flags.any()
            for name in runner.outline.sites("observed")
            for text, flags in tape.sites[name].outside_support().items()
        }

    return jax.tree.map(jnp.all, _in_each_state(runner, params, x, read))


def _in_each_state(runner: Runner, params: Params, x: Any, read: Callable[[Tape], Any]) -> Any:
    def of_state(state: Array) -> Any:
        return runner.read(params, x, centred(runner, params, x, state), read)

    return jax.vmap(of_state)(runner.outline.each_state)
