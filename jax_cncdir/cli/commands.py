"""What each command does. `notices` fills with those about the data as the work goes on."""

from __future__ import annotations

import argparse
import sys
from functools import partial
from pathlib import Path
from typing import Any

from ..distributions import FAMILIES
from ..models.families import as_family
from ..runtime.files import require_writable, write_whole
from ..text import Summary, printable
from . import config as configs
from . import records, report
from .analysis import Analysis, analyse
from .conclusions import conclusions
from .tables import effect_tables, model_tables
from .timing import timing_study

# Each is the key of the same name in a config's [data] table.
_DATA_FLAGS = (
    "file",
    "remainder",
    "sheet",
    "transpose",
    "decimal",
    "weights",
    "detection_limit",
    "counts",
    "zeros",
)
# Likewise, in its [regression] table.
_REGRESSION_FLAGS = ("mean", "precision", "base", "absence")


def _summaries(analysis: Analysis, opening: list[str]) -> list[Summary]:
    return [Summary("Conclusions", *opening), *effect_tables(analysis), *model_tables(analysis)]


def run(args: argparse.Namespace, notices: list[str]) -> None:
    """`cncdir run`: carry out a config, print its tables and write its results."""
    path = configs.locate(args.config)
    config, out = configs.load(path), args.out or Path("results", path.stem)
    require_writable(out)
    show = partial(print, printable(config["title"]), sep="\n\n\n", flush=True)
    if "timing_study" in config:
        record, tables = timing_study(config)
        show(*tables)
        opening, body = [], report.tables_body(tables)
    else:
        analysis = analyse(config)
        record, opening = records.analysis_record(analysis), conclusions(analysis, notices)
        show(*_summaries(analysis, opening))
        record, body = record | {"conclusions": opening}, report.analysis_body(analysis)
    files = {out / "report.html": report.page({"config": path} | config, opening, body, notices)}
    files[out / "results.json"] = records.dumps(record | {"notices": notices})
    write_whole({path: text.encode() for path, text in files.items()})
    print(f"\nWrote {' and '.join(map(str, files))}", flush=True)


def _config_of(args: argparse.Namespace) -> dict[str, Any]:
    """The config that the flags of `cncdir fit` stand for."""
    data = {name: getattr(args, name) for name in _DATA_FLAGS}
    data["parts"] = None if args.parts is None else [name.strip() for name in args.parts.split(",")]
    regression = {name: getattr(args, name) for name in _REGRESSION_FLAGS}
    return configs.DEFAULTS | {
        "title": args.file.name,
        "families": list(dict.fromkeys(map(as_family, args.family or FAMILIES))),
        "data": data,
        "regression": {name: value for name, value in regression.items() if value is not None},
    }


def fit(args: argparse.Namespace, notices: list[str]) -> None:
    """`cncdir fit`: fit and rank the families on a file."""
    config = _config_of(args)
    if args.report:
        if args.report.is_dir() or (args.report.exists() and args.report.samefile(args.file)):
            raise ValueError(
                f"--report needs the name of an HTML file to write; {args.report} is a folder or "
                "the data"
            )
        require_writable(args.report.parent)
    analysis = analyse(config, progress=sys.stderr.isatty())
    if args.json:
        fits = records.ranked_records(analysis)
        print(records.dumps(fits if len(config["families"]) > 1 else fits[0]), end="", flush=True)
    opening = conclusions(analysis, notices)
    if not args.json:
        print(*_summaries(analysis, opening), sep="\n\n\n", flush=True)
    if args.report:
        page = report.page(config, opening, report.analysis_body(analysis), notices)
        write_whole({args.report: page.encode()})
        print(f"Wrote {args.report}", file=sys.stderr)
