"""Lets NumPyro's `MixtureGeneral` mix the laws here with NumPyro's own on the same set.

It asks that supports have the very same type, unless it is told the mixture's support. The simplex
here is a subclass of NumPyro's, for its tolerance, so a mixture of both is told that simplex.
"""

from __future__ import annotations

from typing import Any

import numpyro.distributions as dist
from numpyro.distributions.distribution import COERCIONS

from . import supports


def _with_common_support(cls: type, args: tuple, kwargs: dict[str, Any]) -> Any:
    """The mixture, if it is one that NumPyro would refuse for that reason, and otherwise None."""
    if cls is not dist.MixtureGeneral or kwargs.get("support") is not None:
        return None
    components = args[1] if len(args) > 1 else kwargs.get("component_distributions")
    if not isinstance(components, list | tuple):
        return None
    kinds = {type(getattr(law, "support", None)) for law in components}
    if kinds != {type(supports.simplex), type(dist.constraints.simplex)}:
        return None
    return cls(*args, **kwargs | {"support": supports.simplex})


# NumPyro offers each call of a distribution's constructor to the functions in this list.
COERCIONS.insert(0, _with_common_support)
