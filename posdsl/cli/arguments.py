"""The command line's arguments and exit status. What each command does is in `commands`, which loads only then."""

from __future__ import annotations

import argparse
import contextlib
import errno
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from posdsl.grammar.diagnostics import PosdslError
from posdsl.version import __version__

_EXITS = """exit status:
  0  certified
  1  an estimate fails its certificate, or backends disagree
  2  a fault in the spec, the data or the call
  3  no estimate exists"""
_UNWRITABLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EBADF)


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a name and a number, as in rho=0.2, but got {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="posdsl",
        description="Fit statistical models with positivity and symmetry constraints, and certify the estimates.",
        epilog=_EXITS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"posdsl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str, *positionals: str, json: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.", allow_abbrev=False)
        for positional in positionals:
            sub.add_argument(positional, metavar=positional.upper())
        sub.add_argument("--data", metavar="FILE", help="data in place of the spec's own")
        sub.add_argument("--set", metavar="NAME=VALUE", type=_setting, action="append", default=[], help="set a param")
        if json:
            sub.add_argument("--json", action="store_true", help="print JSON in place of the summary")
        return sub

    def resampling(sub: argparse.ArgumentParser, resamples: int) -> None:
        sub.add_argument("--resamples", metavar="B", type=int, default=resamples, help="default %(default)s")
        sub.add_argument("--seed", type=int, default=0, help="default %(default)s")
        sub.add_argument("--jobs", metavar="N", type=int, default=1, help="worker processes; -1 for one on each core")
        sub.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")

    fit = command("fit", "fit a spec, certify the estimate and print a summary", "spec")
    fit.add_argument("--backend", metavar="NAME", help="the only one to try; `posdsl explain` lists them")
    fit.add_argument("--tol", type=float, help="the certificate's tolerance; default 1e-8, and 1e-6 for cvxpy")
    fit.add_argument("--out", metavar="FILE", help="write the result as JSON")
    fit.add_argument("--edges", metavar="FILE", help="write the edges as .csv or .graphml")
    fit.add_argument("--mean-edges", metavar="FILE", help="the same for the graph of Sigma, if the spec restricts it")
    fit.add_argument("--standard-errors", action="store_true", help="give the edges standard errors and intervals")
    fit.add_argument("--level", type=float, help="of those intervals; default 0.95")
    fit.add_argument("--plot", metavar="FILE", help="draw to a .png, .svg or .pdf file")
    fit.add_argument(
        "--plot-kind", choices=("network", "matrix", "path"), default="network", help="default %(default)s"
    )

    check = command("check", "compile specs without solving, and report every error", json=False)
    check.add_argument("specs", metavar="SPEC", nargs="+")
    explain = command("explain", "show the plan: each step as mathematics, and its backend", "spec", json=False)
    explain.add_argument("--backend", metavar="NAME")

    verify = command("verify", "judge an estimate from any solver", "spec", "estimate")
    verify.add_argument("--tol", type=float, default=1e-5, help="default %(default)s")
    verify.add_argument("--kind", choices=("K", "Sigma", "Lambda", "Gamma"), help="which matrix it is; default K")
    verify.add_argument("--sigma", dest="kind", action="store_const", const="Sigma", help="short for --kind Sigma")
    verify.add_argument("--h", metavar="FILE", help="the fields that go with J, unless they are on its diagonal")

    command("crosscheck", "run every backend that accepts the plan, and compare", "spec")

    simulate = command(
        "simulate",
        "draw data from a spec's fit or from a result file; Gaussian draws have mean zero",
        "source",
        json=False,
    )
    simulate.add_argument("-n", "--n", type=int, help="the number of rows; default as many as the data had")
    simulate.add_argument("--seed", type=int, default=0, help="default %(default)s")
    simulate.add_argument("--out", metavar="FILE", help="write CSV here, and not to standard output")

    resampling(command("compare", "test a spec against a larger one by the likelihood ratio", "small", "large"), 199)

    bootstrap = command("bootstrap", "intervals and inclusion frequencies for the edges", "spec")
    resampling(bootstrap, 200)
    bootstrap.add_argument("--level", type=float, default=0.95, help="of the intervals; default %(default)s")
    bootstrap.add_argument("--out", metavar="FILE", help="write the whole table as CSV")

    topics = commands.add_parser("help", help="describe a built-in or a statement of the language", allow_abbrev=False)
    topics.add_argument("name", metavar="NAME", nargs="?", help="without one, list the names")
    server = commands.add_parser("lsp", help="serve an editor on standard input and output", allow_abbrev=False)
    server.add_argument("--stdio", action="store_true", help=argparse.SUPPRESS)  # some editors always add this
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name in any script must not fail on a narrow console
            stream.reconfigure(errors="backslashreplace")
    try:
        home = "editor_commands" if options.command in ("check", "help", "lsp") else "commands"
        status = getattr(import_module(f"posdsl.cli.{home}"), options.command)(options)
        sys.stdout.flush()
        return status
    except PosdslError as error:
        print(error, file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except MemoryError:
        print("There is not enough memory for this model.", file=sys.stderr)
        return 2
    except BrokenPipeError:  # whoever reads the output has seen enough
        _discard_output()
        return 141
    except OSError as error:
        if error.errno not in _UNWRITABLE or error.filename:  # a named file reports its own faults
            raise
        print(f"standard output cannot be written: {error.strerror}", file=sys.stderr)
        _discard_output()
        return 2


def _discard_output() -> None:
    """Or Python would try again to write what is left, as it exits."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
