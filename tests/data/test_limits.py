"""Censored cells and detection limits, from the file to the observations."""

import numpy as np
import pandas as pd
import pytest

import jax_cncdir as cd
from jax_cncdir.data.observations import observe

from .saving import noticed, saved

FILE = """sand;silt;clay;depth
60,2;39,5;{};3
52,5;41,5;6;9
47;48,2;4,8;4
27,1;58;14,9;1
23;76,8;{};8
14;47;39;2
"""


@pytest.fixture
def routes(tmp_path):
    """The observations and notices of a file, by each way that its cells can reach a fit."""

    def observed(*cells, **options):
        path = saved(tmp_path, FILE.format(*cells))
        as_text = pd.read_csv(path, sep=";", dtype=str)
        readers = (cd.read_compositions, cd.read_table, lambda _: as_text)
        return [noticed(lambda r=r: observe(r(path), **options)) for r in readers]

    return observed


@pytest.mark.parametrize("cell", ["<0.5", "< 0,5", "<0,5 %", "<=0.5", "\u22640,5", "\uff1c0.5"])
def test_a_cell_gives_its_limit(routes, cell):
    for data, notices in routes(cell, "n.d."):
        np.testing.assert_allclose(data.x[0], np.array([60.2, 39.5, 0]) / 99.7)
        assert data.x[4, 2] == 0
        assert data.limits[2] == 0.005
        assert "2 in clay; their limits are clay < 0.005 (0.5 of 100)" in notices


@pytest.mark.parametrize("cell", ["<LOD", "< LOQ", "n.d.", "ND", "bdl", "B.D.L.", "not detected"])
def test_a_cell_without_a_limit_is_a_zero(routes, cell):
    for data, notices in routes(cell, cell):
        assert data.limits[2] == pytest.approx(0.0005)
        assert "clay < 0.0005 (0.05 of 100)" in notices


def test_several_limits_give_their_geometric_mean(routes):
    for data, notices in routes("<0,2", "<0,8"):
        assert data.limits[2] == pytest.approx(0.004)
        assert "geometric mean, 0.004 (0.4 of 100)" in notices


def test_a_given_limit_comes_first(routes):
    for data, notices in routes("<0,5", "0", detection_limit={"clay": 0.01}):
        assert data.limits[2] == 0.01
        assert "replaces the limits that the cells state: clay < 0.01 (1 of 100)" in notices


def test_limits_follow_the_decimal_mark_the_total_and_the_rows(tmp_path):
    def closed(content):
        return noticed(cd.read_compositions, saved(tmp_path, content))[0]

    x = closed(FILE.format("<1,250", "0"))
    assert noticed(observe, x)[0].limits[2] == 0.0125
    assert noticed(observe, x[["clay", "sand", "silt"]].iloc[:4])[0].limits[0] == 0.0125
    assert noticed(observe, 100 * x)[0].limits[2] < 0.0125
    counts = closed("a,b,c\nNA,5,<9\n150,250,<2\n30,8,11\n700,90,25\n9,9,7\n")
    assert noticed(observe, counts)[0].limits[2] == 2 / 400
    # A row may fall short by as much as its censored cells can hide.
    assert len(closed(FILE.format("<0,5", "<9").replace("76,8", "70"))) == 6
    with pytest.raises(ValueError, match=r"line 2\), column 'clay': the limit 500"):
        closed(FILE.format("<500", "0"))
    with pytest.raises(ValueError, match="'<-1' is not a number"):
        closed(FILE.format("<-1", "0"))


def test_a_first_row_that_is_mostly_censored_is_data(tmp_path):
    path = saved(tmp_path, "Nd,Sm,Eu\n<1,n.d.,99.5\n20,30,50\n10,5,85\n42,17,41\n")
    x, _ = noticed(cd.read_compositions, path)
    assert x.iloc[0].to_dict() == {"Nd": 0, "Sm": 0, "Eu": 1}


@pytest.mark.parametrize(("limit", "likely"), [(0.5, "0.005"), (2, "0.02")])
def test_a_limit_in_percent_is_refused(tmp_path, limit, likely):
    path = saved(tmp_path, FILE.format("0", "0"))
    data = [noticed(reader, path)[0] for reader in (cd.read_table, cd.read_compositions)]
    for x in (*data, cd.datasets.skye()):
        with pytest.raises(ValueError, match=f"If you mean {limit} of 100, give {likely}$"):
            noticed(observe, x, detection_limit=limit)


def test_one_limit_may_lie_above_a_trace_part_without_zeros():
    x = np.array([[0.001, 0, 0.999], [0.002, 0.3, 0.698], [0.001, 0.5, 0.499]])
    data, notices = noticed(observe, x, detection_limit=0.01)
    assert data.limits[1] == 0.01
    assert "above most recorded values of x1" in notices
    with pytest.raises(ValueError, match="above most recorded values of 'x1'"):
        observe(x, detection_limit=[0.01, 0.01, 0.01])


@pytest.mark.slow
def test_fits_and_regressions_use_the_cells_limit(tmp_path):
    def likelihoods(cell, **options):
        path = saved(tmp_path, FILE.format(cell, cell))
        x, table = noticed(cd.read_compositions, path)[0], cd.read_table(path)
        fit = noticed(cd.fit, cd.Dirichlet, x, **options)[0]
        regression = noticed(cd.regress, cd.Dirichlet, table, concentration="depth", **options)[0]
        return [fit.log_likelihood, regression.log_likelihood]

    assert likelihoods("<0,5") == pytest.approx(likelihoods("0", detection_limit=0.005))
