"""The Conditional Doubly Non-central Beta distribution."""

from __future__ import annotations

from .cncdir import CNcDir
from .noncentral import NoncentralBeta
from .simplex import first_part


class CDNcB(NoncentralBeta):
    """The Conditional Doubly Non-central Beta law on (0, 1): one part of a `CNcDir`.

    With shapes a1, a0 and noncentralities l1, l0, ordered as in NumPyro's Beta, the density is

        Beta(x; a1, a0) 0F1(a1; l1 x / 4) 0F1(a0; l0 (1 - x) / 4) / 0F1(a1 + a0; (l1 + l0) / 4).

    >>> round(float(CDNcB(1, 1, 40, 40).cdf(0.5)), 4)
    0.5
    """

    _family = CNcDir


first_part.register(CNcDir, CDNcB._from_joint)
