"""What each command does. `notices` fills with those about the data as the work goes on."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from ..assess.comparison import rank_fits, rank_posteriors
from ..distributions import FAMILIES
from ..models.families import as_family
from ..runtime.files import require_writable, write_whole
from ..text import printable
from . import config as configs
from . import records, report
from .analysis import analyse
from .tables import analysis_tables
from .timing import timing_study

# Each is the key of the same name in a config's [data] table.
_DATA_FLAGS = ("file", "remainder", "sheet", "transpose", "decimal", "weights", "detection_limit")


def run(args: argparse.Namespace, notices: list[str]) -> None:
    """`cncdir run`: carry out a config, print its tables and write its results."""
    path = configs.locate(args.config)
    config, out = configs.load(path), args.out or Path("results", path.stem)
    require_writable(out)
    if "timing_study" in config:
        (record, tables), figures = timing_study(config), []
    else:
        analysis = analyse(config)
        loo = rank_posteriors(analysis.posteriors) if analysis.posteriors else {}
        record, tables = records.analysis_record(analysis, loo), analysis_tables(analysis, loo)
        figures = list(report.analysis_figures(analysis))
    print(printable(config["title"]), *tables, sep="\n\n\n", flush=True)
    files = {out / "report.html": report.page(config["title"], tables, figures, notices)}
    files[out / "results.json"] = records.dumps(record | {"notices": notices})
    write_whole({path: text.encode() for path, text in files.items()})
    print(f"\nWrote {' and '.join(map(str, files))}", flush=True)


def fit(args: argparse.Namespace, notices: list[str]) -> None:
    """`cncdir fit`: fit and rank the families on a file."""
    families = list(dict.fromkeys(map(as_family, args.family or FAMILIES)))
    data = {name: getattr(args, name) for name in _DATA_FLAGS}
    data["parts"] = None if args.parts is None else [name.strip() for name in args.parts.split(",")]
    if args.report:
        if args.report.is_dir() or (args.report.exists() and args.report.samefile(args.file)):
            raise ValueError(
                f"--report needs the name of an HTML file to write; {args.report} is a folder or "
                "the data"
            )
        require_writable(args.report.parent)
    config = {
        "title": args.file.name,
        "families": families,
        "data": data,
        "fixed": {},
        "hypotheses": [],
        "level": 0.05,
    }
    analysis = analyse(config, progress=sys.stderr.isatty())
    tables = analysis_tables(analysis, {})
    if args.json:
        fits = [records.fit_record(analysis.chosen[name]) for name in rank_fits(analysis.chosen)]
        print(records.dumps(fits if len(fits) > 1 else fits[0]), end="", flush=True)
    else:
        print(*tables, sep="\n\n\n", flush=True)
    if args.report:
        page = report.page(analysis.title, tables, list(report.analysis_figures(analysis)), notices)
        write_whole({args.report: page.encode()})
        print(f"Wrote {args.report}", file=sys.stderr)
