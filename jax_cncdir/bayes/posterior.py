"""The results of Bayesian inference."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..distributions import SimplexDistribution
from ..models.answers import Answers
from ..models.model import Model
from ..models.problem import Problem
from ..models.tilt import tilt_note
from ..models.uncertainty import Draws
from ..runtime.keys import as_key
from ..text import Summary, Table, number
from .diagnostics import complaints, r_hat_and_ess
from .joint import Data, row_log_likelihoods

# Numbers in the largest array over draws and rows that a method will make.
_MOST_NUMBERS = 2**29


@partial(jax.jit, static_argnums=0)
def _pointwise(model: Model, thetas: Array, data: Data) -> Array:
    return lax.map(lambda theta: data.weights * row_log_likelihoods(model, theta, data), thetas)


@partial(jax.jit, static_argnums=0)
def _replicates(model: Model, thetas: Array, data: Data, key: Array) -> Array:
    def one(pair: tuple[Array, Array]) -> Array:
        law = model.law(model.row_values(pair[0], data.design, data.fixed))
        return law.sample(pair[1], () if law.batch_shape else data.weights.shape)

    return lax.map(one, (thetas, jax.random.split(key, len(thetas))))


def thinned(thetas: np.ndarray, num_draws: int | None) -> np.ndarray:
    """`num_draws` evenly spaced draws, or all."""
    total = len(thetas)
    if num_draws is not None and not 1 <= num_draws <= total:
        raise ValueError(f"num_draws must lie between 1 and the {total} draws; got {num_draws}")
    return thetas[np.linspace(0, total - 1, num_draws or total).astype(int)]


class Posterior:
    """Draws from a posterior, from `sample_posterior` or `approximate_posterior`.

    Attributes:
        samples: NumPy arrays by parameter name, with the draws of all chains on axis 0.
        r_hat, ess: rank-normalised split R-hat and bulk effective sample size, by parameter name;
            NaN where fixed, and after SVI.
        divergences: how many transitions diverged.
        converged: whether R-hat <= 1.01, ESS >= 400 and nothing diverged. Never true after SVI,
            which has no such check.
        message: the verdict in plain words.
        losses: after SVI, the negative evidence lower bound at each step, up to a constant.
        family, parts: the distribution class, and the names of the parts.
    """

    def __init__(
        self,
        problem: Problem,
        thetas: np.ndarray,
        stats: dict[str, np.ndarray],
        losses: np.ndarray | None = None,
    ) -> None:
        self.problem, self._stats, self._chains, self.losses = problem, stats, len(thetas), losses
        self.family, self.parts = problem.family.law, problem.data.parts
        self.thetas = thetas.reshape(-1, thetas.shape[-1])
        self._draws = problem.naming.reported(self.thetas)
        self.samples = problem.naming.named(self._draws, lacking=0)
        self.divergences = int(np.sum(stats.get("diverging", 0)))
        self._r_hat, self._ess = np.full((2, problem.model.size), np.nan)
        if losses is None:
            free = problem.free
            self._r_hat[free], self._ess[free] = r_hat_and_ess(self._by_chain(self._draws[:, free]))
            faults = complaints(
                np.array(problem.naming.labels)[free].tolist(),
                self._r_hat[free],
                self._ess[free],
                self.divergences,
            )
            self.converged = not faults
            self.message = (
                " ".join(["Do not trust these draws yet.", *faults])
                if faults
                else (
                    "The diagnostics are good: the chains agree, there are enough effective "
                    "draws, and nothing diverged."
                )
            )
        else:
            self.converged = False
            self.message = (
                "This is a variational approximation, whose accuracy no diagnostic here checks. "
                "It suits large data; compare it with sample_posterior on a subset."
            )
        self.r_hat, self.ess = problem.naming.named(self._r_hat), problem.naming.named(self._ess)

    def _by_chain(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(self._chains, -1, *x.shape[1:])

    def _laws(self, thetas: np.ndarray, matrices: Any = None) -> SimplexDistribution:
        each = [self.problem.values_at(theta, matrices) for theta in thetas]
        return self.problem.model.law({n: np.stack([v[n] for v in each]) for n in each[0]})

    @property
    def distribution(self) -> SimplexDistribution:
        """The law at each draw, as a batch; in a regression, of shape (draws, rows)."""
        return self._laws(self.thetas)

    def _over_rows(self, f: Callable[..., Array], thetas: np.ndarray, *args: Any) -> np.ndarray:
        if len(thetas) * self.problem.data.x.size > _MOST_NUMBERS:
            raise ValueError(
                f"{len(thetas)} draws of {len(self.problem.data.x)} rows would take over 4 GB; "
                "use fewer draws"
            )
        with jax.enable_x64(True):
            return np.asarray(f(self.problem.model, thetas, Data.of(self.problem), *args))

    def predictive(self, key: Any, num_draws: int | None = None) -> np.ndarray:
        """One simulated data set for each draw, or for `num_draws` of them: (draws, n, K).

        Where the data have zeros, parts below their detection limits are zero here too.
        """
        x = self._over_rows(_replicates, thinned(self.thetas, num_draws), as_key(key))
        if self.problem.data.limits is None:
            return x
        x = np.where(x < self.problem.data.limits, 0, x)
        return x / x.sum(axis=-1, keepdims=True)

    def to_arviz(self, key: Any = None, *, predictive: bool = True) -> Any:
        """The draws, data, weighted pointwise log-likelihood and predictive draws, for ArviZ.

        The result is an `InferenceData` before ArviZ 1.0, and an xarray `DataTree` from then on.
        """
        import arviz
        import xarray

        problem = self.problem
        groups = {
            "posterior": {name: self._by_chain(x) for name, x in self.samples.items()},
            "log_likelihood": {"x": self._by_chain(self._over_rows(_pointwise, self.thetas))},
            "observed_data": {"x": problem.data.x},
        }
        groups |= {"sample_stats": self._stats} if self._stats else {}
        groups |= (
            {"posterior_predictive": {"x": self._by_chain(self.predictive(key))}}
            if predictive
            else {}
        )
        coords: dict[str, Any] = {
            "part": list(self.parts),
            "row": np.flatnonzero(problem.data.kept),
        }
        dims = {"x": ["row", "part"]}
        terms = problem.naming.terms
        coords |= {f"{name}_term": list(own) for name, own in terms.items()}
        for p in problem.model.plain.parameters:
            dims[p.name] = [f"{p.name}_term"] * (p.name in terms) + ["part"] * len(p.event)

        def dataset(group: str) -> Any:
            lead = [] if group == "observed_data" else ["chain", "draw"]
            arrays = {
                name: ([*lead, *dims.get(name, [])][: x.ndim], x)
                for name, x in groups[group].items()
            }
            result = xarray.Dataset(
                arrays, attrs={"inference_library": "jax_cncdir", "family": self.family.__name__}
            )
            return result.assign_coords(
                {d: coords.get(str(d), np.arange(size)) for d, size in result.sizes.items()}
            )

        datasets = {group: dataset(group) for group in groups}
        if int(arviz.__version__.split(".")[0]) < 1:
            return arviz.InferenceData(**datasets)
        return xarray.DataTree.from_dict(datasets)

    def summary(self) -> Summary:
        """Means, central 95% intervals and diagnostics, for a terminal or a notebook."""
        problem, rows = self.problem, []
        for i in problem.naming.display_order:
            x = self._draws[:, i]
            if not problem.free[i]:
                rows.append([problem.naming.labels[i], number(x[0]), "fixed", "", "", "", "", ""])
                continue
            numbers = [x.mean(), x.std(), *np.quantile(x, [0.025, 0.5, 0.975])]
            checks = (
                ["", ""]
                if np.isnan(self._ess[i])
                else [f"{self._ess[i]:.0f}", f"{self._r_hat[i]:.3f}"]
            )
            rows.append([problem.naming.labels[i], *map(number, numbers), *checks])
        return Summary(
            f"{self.family.__name__} posterior from {len(problem.data.x)} compositions: "
            f"{len(self._draws)} draws"
            + (f" in {self._chains} chains" if self._chains > 1 else ""),
            Table(
                ["parameter", "mean", "sd", "2.5%", "median", "97.5%", "bulk ESS", "R-hat"], rows
            ),
            tilt_note(self.problem),
            self.message,
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class RegressionPosterior(Answers, Posterior):
    """A `Posterior` whose `samples` are coefficients, of shape (draws, terms, K)."""

    @property
    def uncertainty(self) -> Draws:
        return Draws(self.problem, self.thetas)

    def predict(self, table: Any, num_draws: int | None = None) -> SimplexDistribution:
        """The law for each draw and each new row, as a batch of shape (draws, rows)."""
        return self._laws(thinned(self.thetas, num_draws), self.problem.matrices_at(table))
