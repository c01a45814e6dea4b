"""NumPyro distributions for compositional data."""

from . import beta, kl, kummer_beta_marginal, mixtures  # noqa: F401  (they register themselves)
from .cdncb import CDNcB
from .cncdir import CNcDir
from .dirichlet import Dirichlet
from .dncb import DNcB
from .kummer_beta import KummerBeta
from .mixture_weight import MixtureWeight
from .ncdir import NcDir
from .noncentral_chi2 import NoncentralChi2
from .simplex import SimplexDistribution

# The families that configs and the command line know by name.
FAMILIES: dict[str, type[SimplexDistribution]] = {
    family.__name__: family for family in (CNcDir, NcDir, Dirichlet, KummerBeta)
}

__all__ = [
    "CDNcB",
    "CNcDir",
    "DNcB",
    "Dirichlet",
    "KummerBeta",
    "MixtureWeight",
    "NcDir",
    "NoncentralChi2",
]
