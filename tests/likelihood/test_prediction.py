"""Predictions read new rows by the record of the fit. Every design here has three columns."""

import numpy as np
import pandas as pd
import pytest

import jax_cncdir as cd

PARTS = ["sand", "silt", "clay"]
RANDOM = np.random.default_rng(0)
DOSE = np.tile([10, 20, 40], 20)
TABLE = pd.DataFrame([RANDOM.dirichlet([dose, 15, 8]) for dose in DOSE], columns=PARTS).assign(
    dose=pd.Categorical(DOSE),
    depth=RANDOM.uniform(1, 9, 60),
    day=pd.Timestamp("2022-05-01") + pd.to_timedelta(RANDOM.permutation(60), "D"),
    shore=np.where(DOSE == 10, "north", "south"),
    cover=np.where(DOSE == 40, "reed", "bare"),
)


def dirichlet(formula, table=TABLE):
    return cd.regress(cd.Dirichlet, table, PARTS, concentration=formula)


def test_a_level_is_predicted_as_the_fit_of_its_own_rows():
    result, alone = dirichlet("dose"), cd.fit(cd.Dirichlet, TABLE[PARTS][DOSE == 40])
    np.testing.assert_allclose(
        result.predict({"dose": [40]}).mean[0], alone.distribution.mean, rtol=1e-5
    )
    with pytest.raises(ValueError, match=r"column 'dose': 30 is not a level.* 10, 20, 40"):
        result.predict({"dose": [30]})


@pytest.mark.filterwarnings("ignore:column 'day' holds dates")
@pytest.mark.parametrize("formula", ["I(depth - depth.mean()) + day", "poly(day, 2)", "dose"])
def test_fitted_rows_get_their_fitted_law_in_any_type(formula):
    result, rows = dirichlet(formula, TABLE.convert_dtypes()), [41, 3, 3, 17]
    for new in (TABLE, TABLE.astype(str), TABLE.astype(object)):
        np.testing.assert_allclose(
            result.predict(new.iloc[rows]).concentration,
            result.distribution.concentration[np.array(rows)],
            rtol=1e-5,
        )


def test_dates_fit_as_their_days_do():
    with pytest.warns(cd.DataNotice, match="days since 2022-05-01"):
        dated = dirichlet(".", TABLE[[*PARTS, "depth", "day"]])
    counted = dirichlet("depth + day", TABLE.assign(day=TABLE.day.rank() - 1))
    np.testing.assert_allclose(dated.params["concentration"], counted.params["concentration"])


def test_crossed_factors_with_an_empty_cell_fit_the_other_cells():
    with pytest.warns(cd.DataNotice, match="shore = north, cover = reed"):
        result = dirichlet("shore * cover")
    assert result.log_likelihood == pytest.approx(dirichlet("dose").log_likelihood)
    with pytest.raises(ValueError, match=r"\(shore = north, cover = reed\) was empty"):
        result.predict({"shore": ["north"], "cover": ["reed"]})
