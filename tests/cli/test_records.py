"""Counts and absent parts, from the command line and from configs."""

import json

import pytest

import jax_cncdir as cd
from jax_cncdir.cli.main import main

from ..models import test_absences, test_counts

pytestmark = pytest.mark.slow


def test_counts_with_a_report(tmp_path, capsys):
    test_counts.TABLE.to_csv(file := tmp_path / "counts.csv", index=False)
    flags = ["--counts", "--family", "Dirichlet", "--json", "--report", str(tmp_path / "r.html")]
    assert main(["fit", str(file), *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["counts"], record["parts"]) == (True, test_counts.PARTS)
    assert record["log_likelihood"] == pytest.approx(
        test_counts.log_mass(record["params"]["concentration"])
    )
    assert "quantile residuals" in (tmp_path / "r.html").read_text()


def test_absence_from_flags_and_from_a_config(tmp_path, capsys):
    test_absences.TABLE.to_csv(file := tmp_path / "y.csv", index=False)
    options = {"mean": "group", "absence": "group", "zeros": "absent"}
    expected = cd.regress(cd.Dirichlet, test_absences.TABLE, ["y", "rest"], **options)
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    assert main(["fit", str(file), "--family", "Dirichlet", "--json", *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["log_likelihood"] == pytest.approx(expected.log_likelihood)
    assert main(["fit", str(file), "--absence", "group"]) == 1
    assert "needs --zeros absent" in capsys.readouterr().err
    (config := tmp_path / "y.toml").write_text(
        'families = ["Dirichlet"]\n[data]\nfile = "y.csv"\nzeros = "absent"\n'
        '[regression]\nmean = "group"\nabsence = "group"\n'
    )
    assert main(["run", str(config), "--out", str(tmp_path)]) == 0
    stored = json.loads((tmp_path / "results.json").read_text())["families"]["Dirichlet"]["full"]
    assert stored["params"] == record["params"]
