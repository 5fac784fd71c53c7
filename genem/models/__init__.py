"""The included models. They use the protocol that any model can, and nothing more."""

from genem.models._any_emission import HiddenMarkov, Mixture
from genem.models._four_candidates import FourCandidates
from genem.models._gaussian_mixture import GaussianMixture
from genem.models._known_variance import KMeans, KnownVarianceMixture

__all__ = [
    "FourCandidates",
    "GaussianMixture",
    "HiddenMarkov",
    "KMeans",
    "KnownVarianceMixture",
    "Mixture",
]
