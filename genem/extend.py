"""Parts for writing a model as the included ones are written. Those import nothing else of genem.

It also passes on the names of `genem` that a model needs. See docs/writing-a-model.md.
"""

from genem._core.errors import InputError, warn
from genem._core.linalg import cholesky, eigh, qr
from genem._core.protocols import Dynamics, Expect, Kernel, Params, Transition, Weigh
from genem._core.runtime import epsilon, precision, traced
from genem._data.numbers import as_numbers, refuse_cells
from genem._parameters.charts import Chart, OwnConstraint
from genem._program.language import latent, markov, members, observe, param
from genem._program.model import ProgramModel
from genem._statistics.factors import FactorMoments, Factors, same_moments
from genem._statistics.incomplete import Incomplete, patterns_of
from genem._statistics.normal import Components, Moments
from genem._statistics.normal_kernel import NormalKernel
from genem._statistics.seeding import (
    centres,
    filled,
    kmeans,
    kmeans_plus_plus,
    random_metric,
    random_partition,
    random_rows,
)

__all__ = [
    "Chart",
    "Components",
    "Dynamics",
    "Expect",
    "FactorMoments",
    "Factors",
    "Incomplete",
    "InputError",
    "Kernel",
    "Moments",
    "NormalKernel",
    "OwnConstraint",
    "Params",
    "ProgramModel",
    "Transition",
    "Weigh",
    "as_numbers",
    "centres",
    "cholesky",
    "eigh",
    "epsilon",
    "filled",
    "kmeans",
    "kmeans_plus_plus",
    "latent",
    "markov",
    "members",
    "observe",
    "param",
    "patterns_of",
    "precision",
    "qr",
    "random_metric",
    "random_partition",
    "random_rows",
    "refuse_cells",
    "same_moments",
    "traced",
    "warn",
]
