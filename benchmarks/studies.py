"""Simulation studies of the statistical methods."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from scipy import stats

import jax_cncdir as cd
from jax_cncdir.cli import config
from jax_cncdir.cli.timing import timing_study
from jax_cncdir.distributions import FAMILIES

Rows = list[list[str]]


def _draw(law: Any, count: int, rows: int) -> np.ndarray:
    return np.asarray(law.sample(jax.random.key(1), (count, rows)))


def timing() -> Rows:
    """The paper's timing study."""
    record, (summary,) = timing_study(config.load(config.locate("timing_study")), progress=False)
    table: Any = summary.blocks[1]
    counts = [
        [sum(t[name] for t in s["families"].values()) for name in ("converged", "at_least_truth")]
        for s in record["strata"]
    ]
    rows = [[*row, *map(str, count)] for row, count in zip(table.rows, counts, strict=True)]
    return [[*table.header, "converged, of 60", "at least the truth"], *rows]


def mixing(seeds: int = 3) -> Rows:
    """The worst diagnostics of `sample_posterior` with its defaults."""
    rows = [
        ["family", "data", "largest R-hat", "smallest bulk ESS", f"divergences in {seeds} runs"]
    ]
    longleaf = cd.datasets.longleaf()
    cases = [
        ("longleaf", longleaf, None),
        ("longleaf, shapes 1", longleaf, {"concentration": 1}),
        ("Skye", cd.datasets.skye(), None),
    ]
    for name, family in FAMILIES.items():
        for label, x, fixed in cases:
            if fixed and family is cd.Dirichlet:
                continue  # nothing would be left to sample
            runs = [
                cd.sample_posterior(family, x, key=seed, fixed=fixed, progress=False)
                for seed in range(seeds)
            ]
            r_hat, ess = (
                np.concatenate([np.ravel(x) for run in runs for x in getattr(run, field).values()])
                for field in ("r_hat", "ess")
            )
            rows.append(
                [
                    name,
                    label,
                    f"{np.nanmax(r_hat):.3f}",
                    f"{np.nanmin(ess):.0f}",
                    str(sum(run.divergences for run in runs)),
                ]
            )
    return rows


def calibration() -> Rows:
    """Simulation-based calibration: the rank of a prior draw in its posterior is uniform."""
    rows = [
        [
            "family",
            "data sets",
            "p-value of uniform ranks, for each parameter",
            "inside central 90%",
        ]
    ]
    for name, family in FAMILIES.items():
        ranks, count = [], 500 if family is cd.CNcDir else 150
        for i in range(count):
            keys = jax.random.split(jax.random.key(i), 4)
            priors = zip(cd.default_priors(family).items(), keys, strict=False)
            truth = {
                p: prior.sample(key, (3,) * family.arg_constraints[p].event_dim)
                for (p, prior), key in priors
            }
            x = family(**truth).sample(keys[2], (20,))
            post = cd.sample_posterior(
                family,
                x,
                key=keys[3],
                num_warmup=300,
                num_samples=396,
                num_chains=1,
                progress=False,
            )
            ranks.append(
                np.hstack(
                    [
                        np.sum(post.samples[p][::4] < np.asarray(value), axis=0)
                        for p, value in truth.items()
                    ]
                )
            )
        tenths = np.array(ranks) // 10
        p_values = [
            stats.chisquare(np.bincount(column, minlength=10)).pvalue for column in tenths.T
        ]
        inside = np.mean((np.array(ranks) >= 5) & (np.array(ranks) < 95))
        rows.append([name, str(count), ", ".join(f"{p:.2f}" for p in p_values), f"{inside:.1%}"])
    return rows


def coverage(count: int = 200) -> Rows:
    """How often 95% intervals hold CNcDir's parameters, with 100 rows. No interval is a miss."""
    rows = [["true lambda (shapes 1, 1, 1)", "method", "alpha", "lambda"]]
    for rates in ([43.0, 49.0, 44.0], [43.0, 0.0, 10.0]):
        law = cd.CNcDir([1, 1, 1], rates)
        fits = cd.fit_many(cd.CNcDir, _draw(law, count, 100), progress=False)
        for method in ("wald", "profile", "bootstrap"):
            each = [
                fits[i].confint(method=method, key=i, num_replicates=199, progress=False)
                for i in range(count)
            ]
            cells = []
            for name in fits.params:
                ends, truth = np.array([e[name] for e in each]), np.asarray(getattr(law, name))
                cells.append(
                    ", ".join(
                        f"{share:.0%}"
                        for share in np.mean(
                            (ends[..., 0] <= truth) & (truth <= ends[..., 1]), axis=0
                        )
                    )
                )
            rows.append([", ".join(f"{r:g}" for r in rates), method, *cells])
    return rows


def level(count: int = 200) -> Rows:
    """How often the tests reject at 5%, with 200 rows and 39 replicates."""
    options: dict[str, Any] = {"num_replicates": 39, "progress": False}
    dirichlet, cncdir = (
        _draw(cd.Dirichlet([0.7, 2, 3]), count, 200),
        _draw(cd.CNcDir([0.4] * 3, [60] * 3), count, 200),
    )

    def of_fit(family: Any, datasets: np.ndarray) -> list[float]:
        return [
            cd.goodness_of_fit(cd.fit(family, x), key=i, **options).p_value
            for i, x in enumerate(datasets)
        ]

    def enough(method: str, datasets: np.ndarray) -> list[float]:
        pairs = ((cd.fit(cd.Dirichlet, x), cd.fit(cd.CNcDir, x)) for x in datasets)
        return [
            cd.lr_test(*pair, method=method, key=i, **options).p_value
            for i, pair in enumerate(pairs)
        ]

    plain, other, nested = (
        "Dirichlet(0.7, 2, 3)",
        "CNcDir(0.4, 60)",
        "`lr_test` of Dirichlet in CNcDir",
    )
    cases = [
        ("`goodness_of_fit` of Dirichlet", plain, "true", of_fit(cd.Dirichlet, dirichlet)),
        (
            "`goodness_of_fit` of Dirichlet",
            f"{plain}, rounded to 0.01",
            "true",
            of_fit(cd.Dirichlet, dirichlet.round(2)),
        ),
        ("`goodness_of_fit` of CNcDir", other, "true", of_fit(cd.CNcDir, cncdir)),
        ("`goodness_of_fit` of Dirichlet", other, "false", of_fit(cd.Dirichlet, cncdir)),
        (f"{nested}, chi-squared", plain, "true", enough("chi2", dirichlet)),
        (f"{nested}, bootstrap", plain, "true", enough("bootstrap", dirichlet)),
        (f"{nested}, bootstrap", other, "false", enough("bootstrap", cncdir)),
    ]
    header = ["test", "data", "the null is", f"rejected, of {count}"]
    return [header, *([*words, f"{np.mean(np.array(p) <= 0.05):.1%}"] for *words, p in cases)]
