"""The models that `--model` names."""

from functools import partial
from typing import Any

from numpyro import distributions as dist

from genem import models
from genem._core.errors import InputError
from genem._core.protocols import Model

_FAMILIES = {
    "poisson": dist.Poisson,
    "bernoulli": dist.Bernoulli,
    "categorical": dist.Categorical,
    "exponential": dist.Exponential,
    "gamma": dist.Gamma,
}
_NORMALS = {"full": dist.MultivariateNormal, "diag": dist.Normal}
_BY_COUNT: dict[str, Any] = {
    "kmeans": models.KMeans,
    "factors": models.FactorAnalysis,
    "ppca": partial(models.FactorAnalysis, noise="isotropic"),
    "state-space": models.StateSpace,
}
MODELS = (
    *("gaussian", "known-variance", *_BY_COUNT, *_FAMILIES),
    *("hmm", *(f"hmm-{family}" for family in _FAMILIES), "four-candidates"),
)


def make_model(
    name: str, k: int, covariance: str | None, sigma: float | None, columns: int
) -> Model:
    if (sigma is None) == (name == "known-variance"):
        raise InputError("--sigma and --model known-variance go together.")
    if name == "four-candidates" and k != 1:
        raise InputError("The model four-candidates has one size: give -k 1.")
    if covariance and name not in ("gaussian", "hmm"):
        raise InputError(f"--covariance is for the models gaussian and hmm, not {name}.")
    covariance = covariance or "full"
    if name == "gaussian":
        return models.GaussianMixture(k, covariance)
    if name == "known-variance":
        return models.KnownVarianceMixture(k, sigma)
    if name == "four-candidates":
        return models.FourCandidates()
    if name == "hmm":
        if covariance not in _NORMALS:
            raise InputError(f"For hmm, --covariance is full or diag, not {covariance!r}.")
        return models.HiddenMarkov(k, _NORMALS[covariance if columns > 1 else "diag"])
    if name.startswith("hmm-"):
        return models.HiddenMarkov(k, _FAMILIES[name.removeprefix("hmm-")])
    if name in _FAMILIES:
        return models.Mixture(k, _FAMILIES[name])
    return _BY_COUNT[name](k)
