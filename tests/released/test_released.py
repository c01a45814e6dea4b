import json
from pathlib import Path

import numpy as np
import pytest
import xarray

import jax_cncdir as cd

from .comparison import differences, estimate, plain, signature, within
from .record import QUICK, run, store_posterior

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(
            path,
            id=f"{path.parent.name}-{path.stem}",
            marks=[] if path.stem in QUICK else pytest.mark.slow,
        )
        for path in sorted(HERE.glob("*/*.json"))
    ],
)
def test_a_program_returns_what_it_did(path):
    changes = list(differences(json.loads(path.read_text()), run(path.stem)))
    assert not changes, "\n".join(changes)


def layout(path):
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        return {
            name: {
                "variables": {key: [x.dims, x.shape] for key, x in group.data_vars.items()},
                "coordinates": {key: x.values for key, x in group.coords.items()},
                "attributes": dict(group.attrs),
            }
            for name, group in tree.children.items()
        }


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(HERE.glob("*/posterior.nc")), ids=lambda p: p.parent.name)
def test_a_stored_posterior_keeps_its_layout_and_meaning(path, tmp_path):
    store_posterior(tmp_path / "today.nc")
    assert not list(differences(plain(layout(path)), plain(layout(tmp_path / "today.nc"))))
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        draw = {name: x.values[0, 0] for name, x in tree["posterior"].data_vars.items()}
        found = cd.CNcDir(**draw).log_prob(tree["observed_data"]["x"].values)
        np.testing.assert_allclose(found, tree["log_likelihood"]["x"][0, 0], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("old", "same", "changed"),
    [
        ({"a": 1}, [{"a": 1, "b": 2}], [{}, {"a": 2}, {"a": True}, {"a": 1.0}, [1]]),
        ([1.0], [[1 + 1e-10]], [[1 + 1e-8], [np.nan], [None], [1.0, 1.0]]),
        ([np.nan, np.inf], [[np.nan, np.inf]], [[0.0, np.inf], [np.nan, 1e300]]),
        (within(0.1, [1.0]), [within(0, [1.05])], [within(9, [1.2])]),
        (estimate([1], 0.01), [estimate([1.05], 0)], [estimate([1.1], 9), estimate(1, 0.01)]),
        (
            signature(lambda x, y=1, *, z=2, **rest: 0),
            [signature(lambda x, y=1, new=0, *, other=0, z=2, **more: 0)],
            [
                signature(lambda x, new=0, y=1, *, z=2, **rest: 0),
                signature(lambda x, *, y=1, z=2, **rest: 0),
                signature(lambda x, y=1, *, z=3, **rest: 0),
                signature(lambda x, y=1, *, new, z=2, **rest: 0),
                signature(lambda x, y=1, *, z=2: 0),
            ],
        ),
    ],
)
def test_the_comparison_allows_gains_alone(old, same, changed):
    verdicts = [bool(list(differences(plain(old), plain(new)))) for new in same + changed]
    assert verdicts == [False] * len(same) + [True] * len(changed)
