"""Parameters as users write them: checked by name, shape and constraint."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpyro.distributions import biject_to, constraints

from genem._core.compiled import compiled
from genem._core.errors import InputError
from genem._core.protocols import Model, Params
from genem._core.runtime import namespace, real, traced
from genem._core.snapshot import Snapshot
from genem._data.numbers import as_numbers
from genem._parameters.charts import OwnConstraint, chart_type
from genem._parameters.coordinates import constraint_of, declared_constraints, outside

Shapes = Mapping[str, tuple[int, ...]]


def read_values(values: Any, shapes: Shapes | None, role: str, broadcast: bool = False) -> Params:
    """A dict of float arrays. Where `shapes` is known, axes of length 1 may be left out."""
    if not isinstance(values, Mapping):
        raise InputError(f"{role} must be a dict of parameters, not a {type(values).__name__}.")
    params = {name: as_numbers(v, f"{role}[{name!r}]").astype(real()) for name, v in values.items()}
    if shapes is None:
        return params
    refuse_unknown(params, shapes, role)
    for name, value in params.items():
        if broadcast and value.ndim == 0:
            params[name] = namespace(value).broadcast_to(value, shapes[name])
        elif [n for n in value.shape if n != 1] == [n for n in shapes[name] if n != 1]:
            params[name] = value.reshape(shapes[name])
        else:
            raise InputError(
                f"{role}[{name!r}] has shape {value.shape}, but this model on these data needs "
                f"{shapes[name]}."
            )
    return params


def read_fixed(model: Model, fixed: Any, shapes: Shapes) -> Params:
    """Arrays shaped as the parameters, NaN where free."""
    fixed = read_values({} if fixed is None else fixed, shapes, "fixed", broadcast=True)
    for name, values in fixed.items():
        xp, constraint = namespace(values), constraint_of(model, name)
        if constraint is constraints.positive_definite:
            fixed[name] = xp.where(xp.isnan(values), xp.swapaxes(values, -1, -2), values)
        if not chart_type(constraint).holds_single_entries and not traced(values):
            free, event = np.isnan(values), tuple(range(-constraint.event_dim, 0))
            if np.any(free.any(event) & ~free.all(event)):
                raise InputError(
                    f"fixed[{name!r}] holds only some entries, which the constraint {constraint} "
                    "does not allow. Fix all of them or none."
                )
    return fixed


def refuse_unknown(names: Iterable[str], known: Iterable[str], role: str) -> None:
    known = sorted(known)
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"{role} names {name!r}, but the parameters are {known}.{hint}")


def require_usable_constraints(model: object, shapes: Shapes) -> None:
    refuse_unknown(declared_constraints(model), shapes, "The model's `constraints`")
    for name, shape in shapes.items():
        constraint = constraint_of(model, name)
        try:
            if not isinstance(constraint, OwnConstraint):
                biject_to(constraint)
        except NotImplementedError:
            raise InputError(
                f"The constraint on {name!r}, {constraint!r}, is not a NumPyro constraint with a "
                "bijection to real numbers. Write the model in other parameters."
            ) from None
        if len(shape) < constraint.event_dim:
            raise InputError(f"{name!r} has shape {shape}, too few axes for {constraint}.")


def require_inside(model: Snapshot, params: Params, role: str, closed: bool) -> Any:
    """Raise if a known value breaks its constraint. Returns whether the traced ones keep theirs."""
    sound = True
    for name, flags in _outside(model, params, closed).items():
        if traced(flags):
            sound &= ~flags.any()
        elif np.any(np.asarray(flags)):
            index = np.unravel_index(np.argmax(np.asarray(flags)), flags.shape)
            constraint = constraint_of(model.restore(), name)
            value = np.array2string(np.asarray(params[name])[index], threshold=16, separator=", ")
            raise InputError(
                f"{role}: {name}{list(map(int, index)) or ''} is {' '.join(value.split())}, but "
                f"must be {_REQUIREMENTS.get(type(constraint), f'within {constraint}')}."
            )
    return sound


_REQUIREMENTS = {
    type(constraints.real): "finite",
    type(constraints.positive): "positive",
    type(constraints.simplex): "probabilities that sum to 1",
    type(constraints.positive_definite): "symmetric and positive definite",
}


@compiled(static=(2,))
def _outside(model: Snapshot, params: Params, closed: bool) -> dict[str, Any]:
    return outside(model.guarded(), params, closed)
