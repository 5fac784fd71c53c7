"""Write down the model; genem does the EM."""

from importlib import import_module as _import_module

from genem import datasets, models
from genem._bootstrap import Bootstrap, LikelihoodRatio, bootstrap, likelihood_ratio_test
from genem._data.batches import Batches
from genem._data.groups import group
from genem._diagnostics.check import Check, check
from genem._diagnostics.stationarity import Stationarity, stationarity
from genem._diagnostics.uncertainty import Uncertainty
from genem._engine.status import Status
from genem._errors import FitWarning, InputError
from genem._explain import Explanation, explain
from genem._fit import fit
from genem._functions import elbo, log_likelihood, posterior, step
from genem._model import Expect, Kernel, Model, Params
from genem._program.families import register_family
from genem._program.language import latent, markov, observe, param
from genem._program.model import program
from genem._result import Result
from genem._selection import Selection, select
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
    "fit",
    "group",
    "latent",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "markov",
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
