"""The ``diagres`` command."""

import argparse
import io
import math
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import torch

from diagres import __version__, _warm, analysis, data
from diagres._precision import float64_home
from diagres.forecasting import command
from diagres.layers._check_cases import CELL_CASES
from diagres.models import ESN
from diagres.ops import backends, selfcheck
from diagres.reservoirs import DiagonalReservoir

_LIGHTNING_COMMANDS = ("fit", "validate", "test", "predict")
_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError, argparse.ArgumentError)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def main(arguments: Sequence[str] | None = None) -> int:
    """Return the exit status: 0, 1 for a failed check, or 2 for a mistake, told in one line."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    if debug := "--debug" in given:
        given.remove("--debug")
        if arguments is None:  # Lightning reads the command line itself
            sys.argv.remove("--debug")
    # On Windows, output that goes to a file is in a code page, which may lack a column's letters.
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.startswith("utf"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if given and given[0] in _LIGHTNING_COMMANDS:
            from diagres.lightning.cli import run  # an extra, and slow to import

            run(None if arguments is None else given)
            return 0
        options = _parser().parse_args(given)
        if options.command == "check":
            return 0 if selfcheck.report(_check_a_model, CELL_CASES) else 1
        if options.command == "warm":
            _warm.warm(options.parts or list(_warm.PARTS), options.dtype or list(_warm.DTYPES))
            return 0
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            command.run(options)
    except _USER_ERRORS as error:
        if debug:
            raise
        if isinstance(error, OSError) and error.filename:
            _say("error", f"{error.filename}: {error.strerror}")
        else:
            _say("error", error)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _check_a_model(device: torch.device) -> bool:
    """Fit and continue three sines, with and without features. Without float64 only the last."""
    series, errors = data.mso(1020, 3).float() / 3, []
    try:
        for features in (None, "mixed"):
            reservoir = DiagonalReservoir(1, 80, seed=0, device=float64_home(device))
            model = ESN(reservoir, 1, features)
            with backends.job(math.inf):  # so that this small model takes a large one's kernels
                model.fit(series[:999], series[1:1000], 200, progress=False)
                future = model.to(device).generate(series[:1000], 20).cpu()
            errors.append(analysis.nrmse(future, series[1000:]))
    except Exception as error:  # a finding, like a mismatch
        print(f"  a model FAILED: {type(error).__name__}: {error}")
        return False
    agreed = all(error < 0.05 for error in errors)
    print(f"  a fit and a forecast  NRMSE {max(errors):.1e}  {'ok' if agreed else 'MISMATCH'}")
    return agreed


def _say(kind: str, message: object) -> None:
    print(f"diagres: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="diagres", description="Diagonal linear reservoirs for PyTorch.")
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("--debug", action="store_true", help="show an error's traceback")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("check", help="compare each backend with the reference, and fit a model")
    warm = commands.add_parser("warm", help="compile the CPU kernels now, for a container image")
    warm.add_argument("parts", nargs="*", help=f"of {', '.join(_warm.PARTS)} (default: all)")
    warm.add_argument("--dtype", action="append", choices=_warm.DTYPES, help="(default: both)")
    command.add_arguments(commands.add_parser("forecast", help="forecast a column of a file"))
    for name in _LIGHTNING_COMMANDS:
        commands.add_parser(name, help=f"{name} with Lightning: --config configs/NAME.yaml")
    return parser
