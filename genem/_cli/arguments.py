"""The command's options. They are public, and this file needs no extra."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

import genem
from genem._cli.catalogue import MODELS
from genem._core.errors import InputError

_MOST_FITS = 100


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="genem",
        description="Fit a latent-variable model to a CSV or TSV file, by EM.",
        epilog="For example: genem fit faithful.csv -k 2",
    )
    top.add_argument("--version", action="version", version=f"genem {genem.__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    # With abbreviations, a new option could break a script.
    fit = commands.add_parser("fit", help="fit a model, or choose its size", allow_abbrev=False)
    predict = commands.add_parser("predict", help="apply a saved fit", allow_abbrev=False)

    add = fit.add_argument
    add("-k", required=True, type=_sizes, help="components, states or factors; 1..6 chooses by BIC")
    add("--model", default="gaussian", choices=MODELS, metavar="NAME", help=", ".join(MODELS))
    add("--covariance", metavar="NAME", help="full (default), tied, diag, spherical, or as mclust")
    add("--sigma", type=float, metavar="SD", help="of each component, for known-variance")
    add("--columns", metavar="A,B", help="names, or places from 1 (default: all that suit)")
    add("--weights", metavar="COLUMN", help="how many times each row counts")
    add("--seed", type=int, default=0, metavar="N", help="of the random starts (default: 0)")
    add("--restarts", type=int, metavar="N", help="the number of starts (default: a search)")
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--plot", type=Path, metavar="PATH", help="draw the fit: .png, .svg or .pdf")
    add("--save", type=Path, metavar="PATH", help="keep the fit, for predict or genem.load")

    predict.add_argument("fit", type=Path, metavar="FIT", help="from fit --save or genem.save")
    for command, where in (fit, "as CSV"), (predict, "here, and not to stdout"):
        command.add_argument("file", type=Path, metavar="FILE", help="a table of up to 50 MB")
        purpose = f"write the rows with their components {where}"
        command.add_argument("--assignments", type=Path, metavar="PATH", help=purpose)
        add = command.add_argument_group("only if the file is ambiguous").add_argument
        add("--encoding", metavar="NAME", help="such as cp1252")
        add("--separator", type=_separator, metavar="CHAR", help="one character, tab or space")
        add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
        add("--header", type=_line, metavar="LINE", help="the line of the names, or 0 for none")
    return top


def _sizes(text: str) -> range:
    ends = re.fullmatch(r"([1-9]\d{0,5})(?:\.\.(\d{1,6}))?", text)
    sizes = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
    if not 0 < len(sizes) <= _MOST_FITS:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a positive number, nor a range of up to {_MOST_FITS} such as 1..6"
        )
    return sizes


def _separator(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, tab or space")
    return text


def _line(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not the number of a line, nor 0")
    return int(text)
