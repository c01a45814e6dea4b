"""Arguments, and the two commands."""

from __future__ import annotations

import argparse
import gc
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..assess.comparison import rank_fits, rank_posteriors
from ..data.notices import DataNotice
from ..distributions import FAMILIES
from ..models.families import as_family
from ..text import printable
from . import config as configs
from . import records, report, storage
from .analysis import analyse
from .tables import analysis_tables
from .timing import timing_study


def _limits(text: str) -> float | list[float]:
    try:
        values = [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or one for each part"
        ) from None
    return values[0] if len(values) == 1 else values


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cncdir",
        description="Non-central Dirichlet models of compositional data.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser(
        "run", help="carry out the analysis in a config file", allow_abbrev=False
    )
    run.add_argument("config", help="a TOML file, or longleaf, longleaf_bayes or timing_study")
    run.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for results.json and report.html (default: results/NAME)",
    )
    run.set_defaults(command=_run)

    fit = commands.add_parser(
        "fit", help="fit and rank the families on a CSV, TSV or xlsx file", allow_abbrev=False
    )
    fit.add_argument("file", type=Path)
    fit.add_argument(
        "--family",
        action="append",
        metavar="NAME",
        help=f"one of {', '.join(FAMILIES)}; may be repeated (default: all)",
    )
    fit.add_argument(
        "--parts",
        metavar="A,B,C",
        help="the columns to use (default: those that sum to a constant)",
    )
    fit.add_argument(
        "--remainder",
        action="store_true",
        help="add a last part that brings each row to 1, or to 100",
    )
    fit.add_argument(
        "--detection-limit",
        type=_limits,
        metavar="H[,H...]",
        help="share of the whole below which a part is recorded as zero",
    )
    fit.add_argument("--weights", metavar="COLUMN", help="the column of row weights")
    fit.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    fit.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, where the file does not show it",
    )
    fit.add_argument("--json", action="store_true", help="print JSON in place of tables")
    fit.add_argument(
        "--report", type=Path, metavar="FILE.html", help="also write a report with figures"
    )
    fit.set_defaults(command=_fit)
    return parser


def _run(args: argparse.Namespace, notices: list[str]) -> None:
    path = configs.locate(args.config)
    config, out = configs.load(path), args.out or Path("results", path.stem)
    storage.require_writable(out)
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
    storage.write_whole(files)
    print(f"\nWrote {' and '.join(map(str, files))}")


def _fit(args: argparse.Namespace, notices: list[str]) -> None:
    families = list(dict.fromkeys(map(as_family, args.family or FAMILIES)))
    data = {
        name: getattr(args, name)
        for name in ("file", "remainder", "sheet", "decimal", "weights", "detection_limit")
    }
    data["parts"] = None if args.parts is None else [name.strip() for name in args.parts.split(",")]
    if args.report:
        if args.report.is_dir() or (args.report.exists() and args.report.samefile(args.file)):
            raise ValueError(
                f"--report needs the name of an HTML file to write; {args.report} is a folder or "
                "the data"
            )
        storage.require_writable(args.report.parent)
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
        print(records.dumps(fits if len(fits) > 1 else fits[0]), end="")
    else:
        print(*tables, sep="\n\n\n")
    if args.report:
        storage.write_whole(
            {
                args.report: report.page(
                    analysis.title, tables, list(report.analysis_figures(analysis)), notices
                )
            }
        )
        print(f"Wrote {args.report}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, or 1 for an error, 2 for bad usage, 130 if interrupted."""
    # What the imports made lives to the end, so the collector need not scan it again and again.
    gc.freeze()
    args, notices = _parser().parse_args(argv), []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        is_notice = issubclass(category, DataNotice)
        notices.extend([str(message)] * is_notice)
        print(f"{'notice' if is_notice else 'warning'}: {printable(str(message))}", file=sys.stderr)

    # A name that the terminal's encoding lacks must not lose the results.
    getattr(sys.stdout, "reconfigure", lambda **_: None)(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataNotice)
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        warnings.showwarning = show
        try:
            storage.use_compilation_cache()
            args.command(args, notices)
        except (ValueError, OSError) as error:
            cause = (
                f"{error.filename}: {error.strerror}"
                if isinstance(error, OSError) and error.filename
                else str(error)
            )
            print(f"error: {printable(cause)}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("interrupted; earlier results are untouched", file=sys.stderr)
            return 130
    return 0
