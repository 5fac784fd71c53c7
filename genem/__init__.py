"""Write down the model; genem does the EM."""

from genem import datasets, models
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

__version__ = "0.1.0"

__all__ = [
    "Check",
    "Expect",
    "Explanation",
    "FitWarning",
    "InputError",
    "Kernel",
    "Model",
    "Params",
    "Result",
    "Stationarity",
    "Status",
    "Uncertainty",
    "check",
    "datasets",
    "elbo",
    "explain",
    "fit",
    "group",
    "latent",
    "log_likelihood",
    "markov",
    "models",
    "observe",
    "param",
    "posterior",
    "program",
    "register_family",
    "stationarity",
    "step",
]
