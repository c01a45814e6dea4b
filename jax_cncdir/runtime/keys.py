"""Random keys."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np


def as_key(key: Any) -> jax.Array:
    """A JAX key from a key, an integer seed, or None for seed 0."""
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(key or 0)
    return key
