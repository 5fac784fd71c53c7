"""The included models. They use the protocol that any model can, and nothing more."""

from genem.models._any_emission import HiddenMarkov, Mixture
from genem.models._factor_analysis import FactorAnalysis
from genem.models._four_candidates import FourCandidates
from genem.models._gaussian_mixture import GaussianMixture
from genem.models._known_variance import KMeans, KnownVarianceMixture
from genem.models._prior import ConjugatePrior
from genem.models._state_space import StateSpace

__all__ = [
    "ConjugatePrior",
    "FactorAnalysis",
    "FourCandidates",
    "GaussianMixture",
    "HiddenMarkov",
    "KMeans",
    "KnownVarianceMixture",
    "Mixture",
    "StateSpace",
]
