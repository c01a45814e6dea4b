"""Formulas: formulaic's names and numbers, rows that stand alone, empty cells and the limits."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest

from jax_cncdir.data.covariates import Factor, Number, observe_table
from jax_cncdir.data.notices import DataNotice

ROWS = 36
RANDOM = np.random.default_rng(0)
SHARE = RANDOM.uniform(0.2, 0.8, ROWS)
TABLE = pd.DataFrame(
    {
        "p": SHARE,
        "q": 1 - SHARE,
        "d": RANDOM.uniform(1, 9, ROWS),
        "age": RANDOM.integers(20, 60, ROWS),
        "a": np.tile(["u", "v", "w"], 12),
        "b": np.repeat(["k", "l", "m"], 12),
        "dose": np.tile([10, 10, 10, 40, 40, 40], 6),
        "wet": np.tile([True, False], 18),
        "grade": pd.Categorical(np.tile(["lo", "mid", "hi", "hi"], 9), ["lo", "mid", "hi"], True),
        "grain size": RANDOM.uniform(1, 2, ROWS),
        "Sepal.Length": RANDOM.normal(size=ROWS),
        "when": pd.date_range("2021-01-01", periods=ROWS, freq="17D"),
    }
)


def build(formula, table=TABLE, trusted=True, parts=("p", "q"), weights=None):
    _, covariates = observe_table(
        table, parts, {"mean": formula}, weights, None, False, trusted=trusted
    )
    return covariates, covariates.terms(formula, "mean")


@pytest.mark.filterwarnings("ignore:column 'when' holds dates")
@pytest.mark.parametrize(
    "formula",
    [
        *("1", "", "~ d", "0 + d", "d + age - 1", "d * age", "2:d", "d + age - age", "a", "0 + a"),
        *("a * b", "a:b", "0 + a:b", "a / b", "b %in% a", "d:a", "a:d + b", "(a + b + d)**2"),
        *("a * wet * d", "wet", "grade", "C(wet)", "C(dose) * d", "dose + C(dose):d", "C(d > 5)"),
        *("C(a, Treatment('v'))", 'C(a, contr.treatment(base="w")):d', "C(a, Sum) * C(b, Helmert)"),
        *("C(grade, contr.poly)", "C(a, levels=['w', 'u', 'v'])", "C(age // 20)", "0 + C(a, Diff)"),
        *("C(a, [[1, 0], [0, 1], [-1, -2]])", "hashed(a, levels=2)", "C(dose.astype(str))"),
        *("center(d) + scale(age)", "standardize(np.log(d))", "poly(d, 3):a", "bs(d, df=4) * wet"),
        *(
            "bs(d, df=5, include_intercept=True)",
            "cr(d, df=3)",
            "cc(d, df=3, constraints='center')",
        ),
        *("I(d**2) + {d+age}", "`grain size` * a", "log(`grain size`)", "Q('grain size')"),
        *("I(`d` + 1)", "Sepal.Length", "I(d.abs())", "I((d > 5) | (d < 2))", "I(wet ^ (d > 5))"),
        *("I(a == 'u')", "I(grade > 'lo')", "a.map({'u': 1, 'v': 2, 'w': 5})", "I(a + b)"),
        *("I(d - d.mean())", "I((d - np.mean(d)) / d.std())", "I(d / max(d))", "I(age & 1)"),
        *("bs(d, knots=np.quantile(d, [0.3, 0.6]))", "C(d > d.median())", "I(d - d.iloc[0])"),
        *("I(when.dt.month)", "C(when.dt.year)", "I((when - when.min()).dt.days)"),
        *("I(when > '2021-06-01')", "np.where(a.isin(['u', 'v']), d, 0)", "a.str.upper()"),
    ],
)
def test_names_and_numbers_are_formulaics_and_rows_stand_alone(formula):
    expected = formulaic.model_matrix(formula, TABLE, context={})
    covariates, terms = pickle.loads(pickle.dumps(build(formula, trusted=False)))
    assert terms.names == tuple(expected.columns)
    np.testing.assert_allclose(terms.matrix, np.asarray(expected, float), atol=1e-12)
    for rows in ([7], [30, 2, 2, 11]):
        again = terms.at(covariates.conform(TABLE.iloc[rows]))
        np.testing.assert_allclose(again, terms.matrix[rows], atol=1e-12)
