import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jax_cncdir as cd

from .. import scipy_models
from ..reference import run_python


def rows():
    return scipy_models.draw(np.random.default_rng(0), [1, 2, 0.7], [40, 90, 25], 5001)


def figures(result):
    return [
        result.log_likelihood,
        *result.params["noncentrality"],
        *result.std_errors["concentration"],
    ]


def everything():
    x = rows()
    post = cd.sample_posterior(cd.Dirichlet, x[:346], key=0, progress=False).samples[
        "concentration"
    ]
    many = cd.fit_many(cd.Dirichlet, x[:5000].reshape(100, 50, 3), progress=False)
    return (
        figures(cd.fit(cd.CNcDir, x)),
        many.log_likelihood.tolist(),
        [*post.mean(0), *post.std(0)],
    )


@pytest.mark.slow
def test_several_devices_give_the_single_device_result():
    code = """
import json, jax
from jax_cncdir.runtime import devices
from tests.runtime.test_devices import everything

sizes, compile_for = [], devices.on_each
devices.on_each = lambda f, mesh, *name: sizes.append(mesh.size) or compile_for(f, mesh, *name)
print(json.dumps([everything(), sizes]))
"""
    (fit, many, post), sizes = json.loads(
        run_python(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"})
    )
    assert sizes == [4] * 4
    expected = everything()
    np.testing.assert_allclose(fit, expected[0], rtol=1e-7)
    np.testing.assert_allclose(many, expected[1], rtol=1e-10)
    np.testing.assert_allclose(post, expected[2], rtol=0.06)


@pytest.mark.slow
def test_two_processes_that_hold_half_of_the_rows_each():
    code = """
import json, sys, jax
port, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(f"127.0.0.1:{port}", 2, rank, cluster_detection_method="deactivate",
                           coordinator_bind_address=f"127.0.0.1:{port}", initialization_timeout=120)
import numpy as np, jax_cncdir as cd
from tests.runtime.test_devices import figures, rows

share = np.array_split(rows(), 2)[rank]
result = cd.fit(cd.CNcDir, share, distributed=True)
try:
    cd.fit(cd.CNcDir, share * (1 + rank), distributed=True)
except ValueError as error:
    print(json.dumps([result.n, figures(result), str(error)]))
"""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(lambda rank: run_python(code, port, rank), (0, 1)))
    for output, cause in zip(
        outputs, ("process 1 has invalid data", "row 0 sums to 2"), strict=True
    ):
        n, found, message = json.loads(output.splitlines()[-1])
        assert n == 5001
        assert found == pytest.approx(figures(cd.fit(cd.CNcDir, rows())), rel=1e-7)
        assert cause in message
