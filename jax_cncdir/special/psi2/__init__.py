"""Humbert's confluent function Psi2 of any number of arguments, at a cost linear in that number.

    Psi2(a; b; z) = E prod_i 0F1(b_i; z_i T),    T ~ Gamma(a).

One quadrature serves all arguments. `peak` finds where each row's integrand lies and picks a rule,
`rules` gives its nodes, `factors` evaluates the 0F1 there, and `integral` sums them with their
derivatives. `batches` cuts arrays into blocks of rows, and `function` hands the derivatives to JAX.
For fits at small arguments, `summed` has a shortcut, whose sizes are in `plans`.
"""

from .function import log_humbert_psi2, log_scaled_psi2
from .summed import summed_jet

__all__ = ["log_humbert_psi2", "log_scaled_psi2", "summed_jet"]
