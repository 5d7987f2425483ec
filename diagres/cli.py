"""The ``diagres`` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from diagres import __version__, _checks, analysis, features, forecasting
from diagres.data import files
from diagres.ops import selfcheck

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
    try:
        if given and given[0] in _LIGHTNING_COMMANDS:
            from diagres.lightning.cli import run  # an extra, and slow to import

            run(None if arguments is None else given)
            return 0
        options = _parser().parse_args(given)
        if options.command == "check":
            return 0 if selfcheck.report() else 1
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _forecast(options)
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


def _say(kind: str, message: object) -> None:
    print(f"diagres: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="diagres", description="Diagonal linear reservoirs for PyTorch.")
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("--debug", action="store_true", help="show an error's traceback")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("check", help="compare each backend with the reference on this machine")
    add = commands.add_parser("forecast", help="forecast a column of a file").add_argument
    add("file", type=Path, help="CSV, TSV, whitespace-separated text or .npy")
    add("--column", help="a name, or a position from 0; needed if there are several")
    add("--horizon", type=int, default=50, help="steps to forecast (default: 50)")
    add(
        "--output",
        type=Path,
        help="the CSV to write (default: ./NAME_forecast.csv); the plot goes beside it",
    )
    add("--units", type=int, default=200, help="reservoir size (default: 200)")
    add("--features", choices=features.FEATURES, help="a nonlinear readout (default: linear)")
    add("--seed", type=int, default=0)
    add("--fill", choices=files.FILLS, help="fill gaps instead of reporting them")
    add("--encoding", help="such as cp1251 (default: detected)")
    add("--separator", help="one character (default: detected)")
    add("--decimal", help=". or , (default: detected)")
    add("--header", action=argparse.BooleanOptionalAction, help="(default: detected)")
    for name in _LIGHTNING_COMMANDS:
        commands.add_parser(name, help=f"{name} with Lightning: --config configs/NAME.yaml")
    return parser


def _forecast(options: argparse.Namespace) -> None:
    figures = _checks.import_extra("matplotlib.figure", "plot")
    reading = {
        name: getattr(options, name)
        for name in ("fill", "encoding", "separator", "decimal", "header")
    }
    values, names = files.read_named_series(options.file, options.column, **reading)
    if len(names) > 1:
        raise ValueError(f"{options.file} has the columns {names}; choose one with --column")
    table = options.output or Path(f"{options.file.stem}_forecast.csv")
    picture = table.with_suffix(".png")
    if table == picture or table.is_dir() or not table.parent.is_dir():
        raise ValueError(f"--output must name a CSV file in a directory that exists, got {table}")
    if any(path.exists() and path.samefile(options.file) for path in (table, picture)):
        raise ValueError(f"--output would overwrite the input, {options.file}")

    series = values[:, 0]
    result = forecasting.forecast(
        series, options.horizon, options.units, options.features, options.seed
    )
    print(f"{names[0]}: {len(series)} steps; held-out RMSE on the last {result.held_out_steps}")
    print(f"{'steps ahead':>12}  {'diagres':>10}  {'last value':>10}")
    for score in result.scores:
        ahead = "1" if score.steps == 1 else f"1 to {score.steps}"
        print(f"{ahead:>12}  {score.model:10.4g}  {score.last_value:10.4g}")

    forecasting.write_csv(table, names[0], result.future)
    figure = figures.Figure(figsize=(9, 3.5), layout="constrained")
    start = max(0, len(series) - max(300, 6 * options.horizon))
    ax = analysis.plot_forecast(
        series[start:], result.future, figure.subplots(), start=start, forecast_start=len(series)
    )
    ax.set_ylabel(names[0], parse_math=False)
    figure.savefig(picture, dpi=120)
    print(f"wrote {table} and {picture}")
