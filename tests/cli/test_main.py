import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jax_cncdir as cd
from jax_cncdir.cli import config, report, storage
from jax_cncdir.cli.main import main
from jax_cncdir.runtime import traces

from .. import paper
from ..reference import run_python

CONFIGS = Path(__file__).parents[2] / "configs"
SKYE = "id,<b>A</b>,$F$,M,w\n" + "".join(
    f"{i + 1},{a:g},{f:g},{m:g},{1 + i % 2}\n"
    for i, (a, f, m) in enumerate(100 * cd.datasets.skye())
)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "skye.csv").write_text(SKYE)
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    yield tmp_path
    jax.config.update("jax_persistent_cache_min_compile_time_secs", before)
    traces.keep_in(None)


def run(folder, text):
    (folder / "c.toml").write_text(text)
    assert main(["run", "c.toml", "--out", "out"]) == 0
    return strict((folder / "out/results.json").read_text())


def test_the_papers_analysis(folder, capsys):
    assert main(["run", "longleaf"]) == 0
    printed = capsys.readouterr()
    assert "4/4" in printed.err
    assert all(figure in printed.out for figure in ("262.0291", "<0.0001", "3.0478"))
    results = strict((folder / "results/longleaf/results.json").read_text())
    assert results["format_version"] == 1
    for name, found in results["families"].items():
        values = [
            *(test["fit"]["log_likelihood"] for test in found["tests"]),
            found["full"]["log_likelihood"],
        ]
        np.testing.assert_allclose(values, paper.LOG_LIKELIHOODS[name], atol=2e-4, rtol=0)
        for parameter, (estimates, _) in paper.ESTIMATES[name].items():
            np.testing.assert_allclose(
                found["chosen"]["params"][parameter], estimates, atol=2e-4, rtol=0
            )
    page = (folder / "results/longleaf/report.html").read_text()
    assert "data:image/png;base64," in page
    assert "http:" not in page
    assert "https:" not in page


def test_fit_prints_strict_json_and_notices_apart(folder, capsys):
    assert main(["fit", "skye.csv", "--family", "CNcDir", "--json"]) == 0
    printed = capsys.readouterr()
    found = strict(printed.out)
    assert (found["n"], found["parts"], found["converged"]) == (23, ["<b>A</b>", "$F$", "M"], True)
    assert found["std_errors"]["noncentrality"][1] is None
    assert "left out id, w" in printed.err
    assert main(["fit", "skye.csv", "--weights", "w", "--json", "--report", "r.html"]) == 0
    ranked = strict(capsys.readouterr().out)
    assert [r["n"] for r in ranked] == [34] * 4
    assert [r["aic"] for r in ranked] == sorted(r["aic"] for r in ranked)
    page = (folder / "r.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;A" in page


@pytest.mark.slow
def test_posterior_and_regression_from_a_config(folder):
    head = 'families = ["Dirichlet"]\n[data]\nfile = "skye.csv"\n'
    found = run(
        folder,
        head
        + "[posterior.priors]\n"
        + 'concentration = { distribution = "LogNormal", loc = 1, scale = 0.001 }',
    )["families"]["Dirichlet"]
    np.testing.assert_allclose(found["posterior"]["mean"]["concentration"], np.e, rtol=1e-3)
    assert found["posterior"]["loo"]["delta_elpd"] == 0
    found = run(folder, head + '[regression]\nconcentration = "id"')["families"]["Dirichlet"][
        "chosen"
    ]
    assert found["terms"] == {"concentration": ["Intercept", "id"]}
    assert (folder / "out/report.html").read_text().count("<img") == 2


@pytest.mark.slow
def test_timing_study(folder):
    text = (CONFIGS / "timing_study.toml").read_text().replace("replicates = 30", "replicates = 2")
    strata = run(folder, text)["strata"]
    assert len(strata) == 12
    assert all(
        t["converged"] == t["at_least_truth"] == 2 for s in strata for t in s["families"].values()
    )


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_bundled_configs_load(path):
    assert config.load(config.locate(path.stem))["families"][0].law is cd.CNcDir


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('familes = ["NcDir"]', "unknown key 'familes' in the config; did you mean 'families'?"),
        ('[data]\ndataset = "skye"\nsheets = "a"', "unknown key 'sheets' in data"),
        ("hypotheses = [{ shape = 1 }]", "unknown key 'shape' in hypotheses"),
        ('families = ["Normal"]', "unknown family 'Normal'"),
        ("level = 'low'", "level must be"),
        ("version = 2", "reads version 1"),
        ("title = ", "not valid TOML"),
        ("", "either dataset or file"),
        ('[data]\nfile = "absent.csv"', "absent.csv: No such file"),
        (
            'hypotheses = [{ concentration = [1, "one", 1] }]\n[data]\ndataset = "skye"',
            "must be numbers",
        ),
    ],
)
def test_errors_are_one_line(folder, capsys, text, cause):
    (folder / "c.toml").write_text(text)
    assert main(["run", "c.toml"]) == 1
    printed = capsys.readouterr().err
    assert cause in printed.splitlines()[-1]
    assert "Traceback" not in printed


def test_the_report_never_replaces_the_data(folder):
    assert main(["fit", "skye.csv", "--report", "skye.csv"]) == 1
    assert (folder / "skye.csv").read_text() == SKYE


@pytest.mark.parametrize(("module", "step"), [(report, "page"), (os, "fsync")])
def test_an_interrupted_run_leaves_earlier_results(folder, monkeypatch, module, step):
    text = 'families = ["Dirichlet"]\n[data]\ndataset = "skye"'
    run(folder, text)
    before = {path: path.read_bytes() for path in (folder / "out").iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(module, step, interrupt)
    (folder / "c.toml").write_text(text.replace("skye", "longleaf"))
    assert main(["run", "c.toml", "--out", "out"]) == 130
    assert {path: path.read_bytes() for path in (folder / "out").iterdir()} == before


@pytest.mark.slow
def test_the_compilation_cache_is_used_or_done_without(folder):
    code = "import sys; from jax_cncdir.cli.main import main; sys.exit(main(sys.argv[1:]))"
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    arguments = "fit", folder / "skye.csv", "--family", "dirichlet", "--json"
    # No folder can be made inside a file.
    outputs = [
        run_python(code, *arguments, env=environment | {"XDG_CACHE_HOME": str(folder / home)})
        for home in ("cache", "cache", "skye.csv")
    ]
    assert outputs[0] == outputs[1] == outputs[2]
    for kind in ("trace-*", "jit_call-*"):
        assert any((folder / "cache/jax_cncdir").glob(kind))
    with pytest.raises(OSError, match=r"skye\.csv"):
        storage.require_writable(folder / "skye.csv/out")
