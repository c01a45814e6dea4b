"""Convergence diagnostics of chains (Vehtari et al. 2021), and what they mean in plain words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special

from ..data.notices import listing

MOST_R_HAT, LEAST_ESS = 1.01, 400


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata  # slow to import, and needed only here

    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk effective sample size of (chains, draws, elements)."""
    half = draws.shape[1] // 2
    if half < 2:
        return np.full(draws.shape[-1], np.nan), np.full(draws.shape[-1], np.nan)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, folded = (
        _normal_scores(halves),
        _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1)))),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.maximum(gelman_rubin(bulk), gelman_rubin(folded)), effective_sample_size(bulk)


def complaints(
    labels: Sequence[str], r_hat: np.ndarray, ess: np.ndarray, divergences: int
) -> list[str]:
    """One sentence for each diagnostic that is bad, with what to do."""
    found = []
    if divergences:
        found.append(
            f"{divergences} transitions diverged, so part of the posterior may have been missed: "
            "raise target_accept_prob toward 1, or use firmer priors."
        )
    if (bad := ~(r_hat <= MOST_R_HAT)).any():
        found.append(
            f"The chains disagree on {listing(np.array(labels)[bad], 4)} (R-hat up to "
            f"{np.max(r_hat):.3f}, "
            f"above {MOST_R_HAT}): raise num_warmup and num_samples."
        )
    if (bad := ~(ess >= LEAST_ESS)).any():
        found.append(
            f"There are too few effective draws of {listing(np.array(labels)[bad], 4)} (bulk ESS "
            "down to "
            f"{np.min(ess):.0f}, below {LEAST_ESS}): raise num_samples."
        )
    return found
