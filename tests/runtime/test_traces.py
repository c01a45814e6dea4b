import numpy as np
import pytest

from jax_cncdir.runtime import traces
from jax_cncdir.runtime.compiling import program


@pytest.fixture
def run(tmp_path):
    """Calls a new program, as a new process would, and says whether it had to be traced."""

    def run(x, name="double"):
        traced = []

        def f(x):
            traced.append(x)
            return 2 * x

        np.testing.assert_array_equal(program(f, name)(x), 2 * x)
        return bool(traced)

    traces.keep_in(tmp_path)
    yield run
    traces.keep_in(None)


def test_a_trace_serves_only_its_own_name_shapes_and_code(run, monkeypatch):
    x = np.arange(3.0)
    assert [run(x), run(x + 1)] == [True, False]
    assert run(x, "other")
    assert run(x[:2])
    assert run(x.astype(np.float32))
    monkeypatch.setattr(traces, "_code_digest", lambda: "edited")
    assert run(x)


def test_a_damaged_or_unwritable_trace_is_made_again(run, tmp_path):
    x = np.arange(3.0)
    run(x)
    (path,) = tmp_path.iterdir()
    content = path.read_bytes()
    for damaged in (b"", content[:-40], content[:-40] + bytes([content[-40] ^ 1]) + content[-39:]):
        path.write_bytes(damaged)
        assert [run(x), run(x)] == [True, False]
    traces.keep_in(path / "inside-a-file")
    assert [run(x), run(x)] == [True, True]
