"""A model with its optional members looked up once, so that the engine reads plain fields."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

import jax.numpy as jnp
from jax import Array

from genem._core.protocols import Expect, Params, is_state_space, takes

Method = Callable[..., Any]

_STEPS = {"log_joint", "posterior", "m_step"}
_RESTING_ON = {
    "block_kernel": _STEPS,
    "equivalent_rows": _STEPS,
    "init_accepts_repeats": {"init"},
    "quadratic": _STEPS | {"dynamics", "log_emission"},
}


@dataclass(frozen=True)
class BoundModel:
    """The members that `Model` describes. One that the model lacks is None, or false.

    Programs also set `transitions`, `predict`, `has_parts`, `is_discrete`, `cannot_overrun`,
    `may_stall`, `by_importance_sampling` and `posterior_like`, which gives only the kind of their
    posterior.
    """

    source: Any
    log_joint: Method
    posterior: Method
    transitions: Method | None
    dynamics: Method | None
    log_emission: Method | None
    variances: Method | None
    block_kernel: Method | None
    m_step: Method | None
    log_prior: Method | None
    constraints: Mapping[str, Any] | None
    shapes: Mapping[str, tuple[int, ...]] | None
    structure: Method | None
    init: Method | None
    starts: Mapping[str, Method] | None
    sample: Method | None
    impute: Method | None
    predict: Method | None
    latents: Method | None
    validate: Method | None
    complaints: Method | None
    impossibilities: Method | None
    cautions: Method | None
    partial_log_joint: Method | None
    equivalent_rows: Method | None
    posterior_like: Method | None
    tried_first: Any
    default_restarts: int | None
    accepts_missing: bool
    init_accepts_repeats: bool
    steps_are_derived: bool
    states_are_joint: bool
    approximate: bool
    quadratic: bool
    by_importance_sampling: bool
    has_parts: bool
    is_discrete: bool
    cannot_overrun: bool
    may_stall: bool
    lacks_log_joint: bool
    conjugate: bool
    hard: bool

    @property
    def has_constant_points(self) -> bool:
        """Whether the posterior's points are constants, so only the likelihood has derivatives."""
        return bool(self.has_parts or self.by_importance_sampling)

    def closed_form(self, params: Params, expect: Expect, **offered: Any) -> Any:
        """What `m_step` returns, given those of the `offered` arguments that it takes."""
        if self.m_step is None:
            return {}
        return self.m_step(dict(params), expect, **takes(self.m_step, **offered))

    def terms_in(self, names: Collection[str] | None) -> Method:
        """`log_joint`, but perhaps without the terms that none of these parameters enters."""
        if names is None or self.partial_log_joint is None:
            return self.log_joint
        return self.partial_log_joint(frozenset(names))

    def m_step_takes(self, argument: str) -> bool:
        return self.m_step is not None and bool(takes(self.m_step, **{argument: None}))

    def total_log_prior(self, params: Params) -> Array:
        return jnp.zeros(()) if self.log_prior is None else jnp.sum(self.log_prior(params))


def resolve(model: Any, guarded: Any = None) -> BoundModel:
    """A subclass removes an optional member by setting it to None.

    The members are read from `guarded`, if the model has such a stand-in.
    """
    if isinstance(model, BoundModel):
        return model
    members: dict[str, Any] = {
        field.name: getattr(model if guarded is None else guarded, field.name, None)
        for field in fields(BoundModel)[1:]
    }
    # A model may use such common words for ends of its own.
    members |= {name: members["has_parts"] and members[name] for name in ("predict", "is_discrete")}
    if not is_state_space(model):
        members |= dict.fromkeys(("dynamics", "approximate", "quadratic", "variances"))
    members["hard"] = members["hard"] is True
    members |= {name: None for name in _RESTING_ON if _overrides(model, name)}
    return BoundModel(model, **members)


def _overrides(model: Any, shortcut: str) -> bool:
    """Whether a subclass has replaced a method that a `shortcut` of its base class rests on."""
    for scope in getattr(model, "__dict__", {}), *map(vars, type(model).__mro__):
        if shortcut in scope:
            return False
        if _RESTING_ON[shortcut] & scope.keys():
            break
    return True
