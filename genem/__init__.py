"""Write down the model; genem does the EM."""

from genem import datasets, models
from genem._diagnostics.check import Check, check
from genem._diagnostics.stationarity import Stationarity, stationarity
from genem._engine.status import Status
from genem._errors import FitWarning, InputError
from genem._fit import fit
from genem._functions import elbo, log_likelihood, posterior, step
from genem._model import Expect, Kernel, Model, Params
from genem._result import Result

__version__ = "0.1.0"

__all__ = [
    "Check",
    "Expect",
    "FitWarning",
    "InputError",
    "Kernel",
    "Model",
    "Params",
    "Result",
    "Stationarity",
    "Status",
    "check",
    "datasets",
    "elbo",
    "fit",
    "log_likelihood",
    "models",
    "posterior",
    "stationarity",
    "step",
]
