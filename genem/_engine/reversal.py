"""Runs that head for infinity, beyond which the objective goes on rising.

In `a * (x - b)`, a slope with the wrong sign cannot pass through 0. It shrinks as `b` grows, until
rounding hides the gradient. Loadings grow likewise if a marker has the wrong sign, as the latent's
variance shrinks. The maximum lies where the signs are reversed.
"""

from typing import Any, NamedTuple

import jax
from numpyro.distributions import constraints

from genem._core.protocols import Params
from genem._core.runtime import namespace, select
from genem._engine.problem import Problem
from genem._parameters.coordinates import constraint_of, has_two_bounds

_FAR = 100  # the factor by which an entry has shrunk or grown


class Reversal(NamedTuple):
    suspect: Any  # whether some entry has all but vanished, while a real one grew as much
    grown: dict[str, Any]  # by parameter
    params: Params  # where those have the size of the start, and if real the opposite sign

    @classmethod
    def of(cls, problem: Problem, start: Params, end: Params) -> "Reversal":
        xp, model, shrunk, grown, params = namespace(start, end), problem.model, {}, {}, dict(end)
        for name, value in end.items():
            if has_two_bounds(constraint := constraint_of(model, name)) or not value.size:
                continue
            size = abs(start[name])
            shrunk[name] = abs(value) < size / _FAR
            if constraint is constraints.real:
                grown[name] = abs(value) / _FAR > xp.maximum(size, size.mean())
                params[name] = xp.where(shrunk[name] | grown[name], -xp.sign(value) * size, value)
            else:
                params[name] = select(shrunk[name].any(), start[name], value)
        shrunk, grown = jax.tree.map(xp.any, (shrunk, grown))
        some = (xp.array([False, *flags.values()]).any() for flags in (shrunk, grown))
        return cls(xp.logical_and(*some), grown, params)
