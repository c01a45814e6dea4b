"""Special functions in pure JAX, differentiable in every argument."""

from .hyp0f1 import log_bessel_i, log_hyp0f1
from .hyp1f1 import log_hyp1f1
from .psi2 import log_humbert_psi2

__all__ = ["log_bessel_i", "log_humbert_psi2", "log_hyp0f1", "log_hyp1f1"]
