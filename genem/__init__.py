"""Write down the model; genem does the EM."""

from importlib import import_module as _import_module

from genem._core.garbage import without_collection as _without_collection

with _without_collection():
    from genem import datasets, extend, models
    from genem._analysis.check import Check, check
    from genem._analysis.optima import Optimum
    from genem._analysis.stationarity import Stationarity, stationarity
    from genem._analysis.uncertainty import Uncertainty
    from genem._api.bootstrap import Bootstrap, LikelihoodRatio, bootstrap, likelihood_ratio_test
    from genem._api.explain import Explanation, explain
    from genem._api.fit import fit
    from genem._api.functions import elbo, log_likelihood, posterior, step
    from genem._api.result import Result
    from genem._api.selection import Selection, select
    from genem._core.errors import FitWarning, InputError
    from genem._core.protocols import Expect, Kernel, Model, Params
    from genem._data.batches import Batches
    from genem._data.groups import group
    from genem._engine.status import Status
    from genem._program.families import register_family
    from genem._program.language import latent, markov, members, observe, param
    from genem._program.model import program
    from genem._storage import load, save

__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    """These modules need extras, and so load when first used."""
    if name in ("plot", "sklearn"):
        return _import_module(f"genem.{name}")
    raise AttributeError(f"module 'genem' has no attribute {name!r}")


__all__ = [
    "Batches",
    "Bootstrap",
    "Check",
    "Expect",
    "Explanation",
    "FitWarning",
    "InputError",
    "Kernel",
    "LikelihoodRatio",
    "Model",
    "Optimum",
    "Params",
    "Result",
    "Selection",
    "Stationarity",
    "Status",
    "Uncertainty",
    "bootstrap",
    "check",
    "datasets",
    "elbo",
    "explain",
    "extend",
    "fit",
    "group",
    "latent",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "markov",
    "members",
    "models",
    "observe",
    "param",
    "posterior",
    "program",
    "register_family",
    "save",
    "select",
    "stationarity",
    "step",
]
