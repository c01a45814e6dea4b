"""The command's arguments and their help."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from ..distributions import FAMILIES
from . import commands


def _limits(text: str) -> float | list[float]:
    try:
        values = [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or one for each part"
        ) from None
    return values[0] if len(values) == 1 else values


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, with the function to call as `command`. Bad usage exits with status 2."""
    parser = argparse.ArgumentParser(
        prog="cncdir",
        description="Non-central Dirichlet models of compositional data.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    names = parser.add_subparsers(required=True, metavar="COMMAND")

    run = names.add_parser(
        "run", help="carry out the analysis in a config file", allow_abbrev=False
    )
    run.add_argument("config", help="a TOML file, or longleaf, longleaf_bayes or timing_study")
    run.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for results.json and report.html (default: results/NAME)",
    )
    run.set_defaults(command=commands.run)

    fit = names.add_parser(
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
    fit.add_argument("--counts", action="store_true", help="the parts are counts, not shares")
    fit.add_argument(
        "--zeros",
        choices=["censored", "absent"],
        default="censored",
        help="a zero is below a detection limit (the default), or a part that is not there",
    )
    fit.add_argument("--weights", metavar="COLUMN", help="the column of row weights")
    fit.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    fit.add_argument(
        "--transpose", action="store_true", help="read a file that has a sample in each column"
    )
    fit.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, where the file does not show it",
    )
    fit.add_argument(
        "--mean", metavar="FORMULA", help='the terms of the mean shares, such as "depth + site"'
    )
    fit.add_argument(
        "--precision", metavar="FORMULA", help="the terms of the log precision (default: 1)"
    )
    fit.add_argument(
        "--base",
        metavar="PART",
        help="the part that means are compared with (default: the remainder, or else the first)",
    )
    fit.add_argument(
        "--absence", metavar="FORMULA", help="with --zeros absent: the terms of the chance of that"
    )
    fit.add_argument("--json", action="store_true", help="print JSON in place of tables")
    fit.add_argument(
        "--report", type=Path, metavar="FILE.html", help="also write a report with figures"
    )
    fit.set_defaults(command=commands.fit)
    return parser.parse_args(argv)
