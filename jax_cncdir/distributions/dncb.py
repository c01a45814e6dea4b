"""The Doubly Non-central Beta distribution."""

from __future__ import annotations

from .ncdir import NcDir
from .noncentral import NoncentralBeta
from .simplex import first_part


class DNcB(NoncentralBeta):
    """The Doubly Non-central Beta law on (0, 1): one part of an `NcDir`.

    With shapes a1, a0 and noncentralities l1, l0, ordered as in NumPyro's Beta, the density is

        Beta(x; a1, a0) exp(-(l1 + l0) / 2) Psi2(a1 + a0; a1, a0; l1 x / 2, l0 (1 - x) / 2).

    >>> round(float(DNcB(1, 1, 3, 3).icdf(0.5)), 4)
    0.5
    """

    _family = NcDir


first_part.register(NcDir, DNcB._from_joint)
