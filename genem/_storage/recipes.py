"""An included model as plain data: the public call that makes it. Only listed names are called."""

import inspect
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro import distributions as dist

from genem import models
from genem._core.errors import InputError
from genem.models._emissions import _CLASSES

_MAKERS = {name: getattr(models, name) for name in models.__all__}
_FAMILIES = {
    name: family
    for name, family in vars(dist).items()
    if (isinstance(family, type) and issubclass(family, dist.Distribution))
    or any(family is chooser for chooser in _CLASSES)
}


class NotIncluded(Exception):
    """Some part of the model is the user's code."""


def recipe_of(model: Any) -> dict[str, Any]:
    """`model` is bound: its default prior and its levels are those that the data gave it."""
    if _MAKERS.get(name := type(model).__name__) is not type(model):
        raise NotIncluded
    arguments = {field.name: getattr(model, field.name) for field in fields(model)}
    if levels := {
        e.column: e.levels for e in getattr(model, "_resolved", ()) if e.levels is not None
    }:
        arguments["levels"] = levels.get(None, levels)
    return {"call": name, "arguments": {key: _plain(item) for key, item in arguments.items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str | np.ndarray | jax.Array):
        return value
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Mapping):  # as pairs, since a key may be a number
        return {"pairs": [_plain(pair) for pair in value.items()]}
    if isinstance(value, partial):
        named = inspect.signature(value.func).bind_partial(*value.args, **value.keywords)
        given = {name: _plain(item) for name, item in named.arguments.items()}
        return _plain(value.func) | {"given": given}
    if _FAMILIES.get(name := getattr(value, "__name__", "")) is value:
        return {"family": name}
    return recipe_of(value)


def made(recipe: Any) -> Any:
    if isinstance(recipe, list):
        return list(map(made, recipe))
    if not isinstance(recipe, dict):
        return recipe
    if "pairs" in recipe:
        pairs = made(recipe["pairs"])
        return {tuple(key) if isinstance(key, list) else key: item for key, item in pairs}
    if "family" in recipe:
        family, given = _listed(recipe["family"], _FAMILIES), recipe.get("given")
        return family if given is None else partial(family, **_arguments(given))
    maker, arguments = _listed(recipe["call"], _MAKERS), _arguments(recipe["arguments"])
    # As JAX arrays, a prior's values are final, and later data are not asked for defaults.
    return maker(**(jax.device_put(arguments) if maker is models.ConjugatePrior else arguments))


def _arguments(recipes: dict[str, Any]) -> dict[str, Any]:
    return {name: made(recipe) for name, recipe in recipes.items()}


def _listed(name: str, known: dict[str, Any]) -> Any:
    if name not in known:
        raise InputError(
            f"The saved model needs {name!r}, which is not among the included models or "
            "NumPyro's families. If it comes from a newer version, upgrade."
        )
    return known[name]
