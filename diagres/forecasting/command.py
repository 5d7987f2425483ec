"""``diagres forecast``: from a file to a table and a plot."""

import argparse
import codecs
import io
import os
import warnings
from pathlib import Path

import torch

from diagres import _checks
from diagres._files import write_atomically
from diagres._types import Data
from diagres._warnings import DataWarning
from diagres.data import files
from diagres.data._reader.cells import names
from diagres.features import FEATURES
from diagres.forecasting import _display
from diagres.forecasting._inputs import read_inputs, split_known
from diagres.forecasting._panel import read_panel
from diagres.forecasting._report import print_report
from diagres.forecasting.forecaster import Forecaster
from diagres.readouts.statistics import check_fits

_READING_OPTIONS = ("fill", "missing", "sheet", "encoding", "separator", "decimal", "header")
_TABLE_OPTIONS = ("time", "series", "dayfirst", "yearfirst", "across", "repeats", "step")
_READING_PACKAGES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}
_NOT_CSV = (".png", ".xlsx", ".xls", ".parquet", ".json", ".npy", ".gz", ".zip")
_EARLY_END = ".* end early"  # in the warnings of series that stop before the table does

# Sizes that cannot work are refused before the work starts.
_MAX_UNITS = 1_000_000
_BYTES_PER_STEP = 4000  # of the horizon: a generous allowance for its row of text and its plot
_CHECKED_STEPS = 10_000  # as many as the closed loop's search fits on

_PLOT_DPI = 120
_PLOT_MARK = "diagres"  # in a plot's metadata, so that a later run knows it may be replaced
_MARK_BYTES = 200  # at the start of a file, within which that mark lies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    switch = argparse.BooleanOptionalAction
    add("file", type=Path, help="text, xlsx, parquet or .npy, compressed or not; - for stdin")
    add("--column", help="a name, or a position from 0; needed if there are several")
    add("--horizon", type=int, default=50, help="steps to forecast (default: 50)")
    add(
        "--output",
        type=Path,
        help="the CSV (default: ./NAME_forecast.csv); the plot goes beside it",
    )
    add(
        "--season",
        type=int,
        action="append",
        help="steps in a season, 1 for none; may be repeated (default: detected)",
    )
    add(
        "--known",
        action="append",
        help="a column whose future is known, such as promotions; may be repeated",
    )
    add("--level", type=float, default=0.8, help="of the interval (default: 0.8)")
    add("--units", type=int, default=200, help="of the closed-loop model (default: 200)")
    add("--features", choices=FEATURES, help="of the closed-loop model (default: chosen)")
    add("--seed", type=int, default=0)
    add("--time", action="append", help="a column that gives the time (default: detected)")
    add("--series", help="the column that tells stacked series apart, or the one series to read")
    add("--no-series", dest="series", action="store_const", const=False, help="all rows are one")
    add("--across", action=switch, help="each row is a series (default: detected)")
    add("--repeats", choices=files.REPEATS, help="combine the rows that share a time")
    add("--step", help="combine the rows of each hour, day, week, month, ... as --repeats says")
    add("--fill", choices=files.FILLS, help="fill gaps and absent dates instead of reporting them")
    add("--missing", action="append", help="a mark of a gap, such as -999; may be repeated")
    add("--sheet", help="of an xlsx file (default: the first)")
    add("--dayfirst", action=switch, help="01/02/2024 is in February (default: detected)")
    add("--yearfirst", action=switch, help="24-03-01 is in 2024 (default: detected)")
    add("--encoding", help="such as cp1251 (default: detected)")
    add("--separator", help="one character (default: detected)")
    add("--decimal", help=". or , (default: detected)")
    add("--header", action=switch, help="(default: detected)")


def run(options: argparse.Namespace) -> None:
    _require_extras(options.file)
    _check_numbers(options)
    table, picture = _output_paths(options)

    data, name, known = _read(options)
    model = _fit(options, data, known)
    bands = model._bands(model._past(), options.level)
    print_report(name, model)

    _display.write_rows(table, _display.as_rows(model._fit.panel, bands, name))
    write_atomically(picture, _plot_as_png(model, options.level, name))
    print(f"wrote {table} and {picture}")


def _require_extras(file: Path) -> None:
    suffix = file.suffix.lower()
    extras = {"matplotlib": "plot"}
    if suffix != ".npy":
        extras["pandas"] = "data"
    if suffix in _READING_PACKAGES:
        extras[_READING_PACKAGES[suffix]] = "data"
    _checks.require_extras(extras)


def _check_numbers(options: argparse.Namespace) -> None:
    if _checks.integer("--units", options.units) > _MAX_UNITS:
        raise ValueError(f"--units must be at most {_MAX_UNITS:,}, got {options.units:,}")
    size = _BYTES_PER_STEP * _checks.integer("--horizon", options.horizon)
    _checks.fits_in_memory("the forecast", size, "lower the horizon")
    _checks.number("--level", options.level, 0, 1, above=True)


def _output_paths(options: argparse.Namespace) -> tuple[Path, Path]:
    """Where the table and the plot go. Neither may destroy a file that the user did not name."""
    stem = "stdin" if str(options.file) == "-" else options.file.stem
    table = options.output or Path(f"{stem}_forecast.csv")
    if table.is_dir() or table.suffix.lower() in _NOT_CSV or not table.parent.is_dir():
        raise ValueError(f"--output must name a CSV file in a directory that exists, got {table}")
    picture = table.with_suffix(".png")
    for path in (table, picture):
        if path.exists() and options.file.exists() and path.samefile(options.file):
            raise ValueError(f"--output would overwrite the input, {options.file}")
        if not _is_writable(path):
            raise ValueError(f"{path} cannot be written; choose another --output")
    if picture.is_file() and not _are_from_an_earlier_run(table, picture):
        raise ValueError(f"the plot would overwrite {picture}; move it, or choose another --output")
    return table, picture


def _is_writable(path: Path) -> bool:
    existing = [place for place in (path.parent, path) if place.exists()]
    return not path.is_dir() and all(os.access(place, os.W_OK) for place in existing)


def _are_from_an_earlier_run(table: Path, picture: Path) -> bool:
    if table.is_file() and _start_of(table).startswith(b'"step",'):
        return True
    return _PLOT_MARK.encode() in _start_of(picture)


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_MARK_BYTES).removeprefix(codecs.BOM_UTF8)


def _read(options: argparse.Namespace) -> tuple[Data, str, list[str]]:
    """The columns that were asked for, the name of the one to forecast, and those of the inputs."""
    known: list[str] = []
    reading = {name: getattr(options, name) for name in _READING_OPTIONS}
    if options.file.suffix.lower() == ".npy":  # which needs no pandas
        if options.known:
            raise ValueError("--known needs a table with named columns, not a .npy file")
        data, labels = files.read_named_series(options.file, options.column, **reading)
    else:
        reading |= {name: getattr(options, name) for name in _TABLE_OPTIONS}
        columns = options.column
        if options.known and columns is not None:
            columns = [columns, *options.known]
        with warnings.catch_warnings():
            if options.known:  # the values are meant to end before the inputs do
                warnings.filterwarnings("ignore", _EARLY_END, DataWarning)
            table = files.read_table(options.file, columns, **reading)
        if zone := table.attrs.get("zone"):  # so that the forecast states it too
            table = table.tz_localize(zone, level=-1 if table.index.nlevels > 1 else None)
        data = table
        labels = ["forecast"] if table.columns.name else list(table.columns)  # named if turned
        if options.known:
            known = labels[1:] if columns else _find_inputs(options.known, labels)
            labels = [label for label in labels if label not in known]
    if len(labels) > 1:
        raise ValueError(
            f"{options.file} has the columns {names.listed(labels)}; choose one with --column"
        )
    if not labels:
        raise ValueError("--known names every column, which leaves none to forecast")
    return data, labels[0], known


def _find_inputs(wanted: list[str], labels: list[str]) -> list[str]:
    by_key = {names.key(str(label)): label for label in labels}
    if absent := [name for name in wanted if names.key(name) not in by_key]:
        raise ValueError(
            f"--known names {names.listed(absent)}, but the columns of numbers are "
            f"{names.listed(labels)}"
        )
    return [by_key[names.key(name)] for name in wanted]


def _fit(options: argparse.Namespace, data: Data, known: list[str]) -> Forecaster:
    values, tables = split_known("the file", data, known) if known else (data, None)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the reader has told
        if known:  # of all but this
            warnings.filterwarnings("default", _EARLY_END, DataWarning)
        panel = read_panel("the series", values)
    inputs = None if tables is None else read_inputs(tables, panel, options.horizon)
    if inputs:
        inputs.require_future(panel, "add rows with inputs and no value, or lower --horizon")
    steps = min(_CHECKED_STEPS, sum(map(len, panel.values)))
    check_fits(steps, options.units, torch.device("cpu"))
    season = options.season or "auto"
    model = Forecaster(
        options.horizon, season, options.seed, units=options.units, features=options.features
    )
    return model._fit_panel(panel, inputs)


def _plot_as_png(model: Forecaster, level: float, name: str) -> bytes:
    figures = _checks.import_extra("matplotlib.figure", "plot")  # pyplot might open a window
    figure = figures.Figure(_display.FIGURE_SIZE, layout="constrained")
    model.plot(level, figure.subplots()).set_ylabel(name, parse_math=False)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=_PLOT_DPI, metadata={"Software": _PLOT_MARK})
    return content.getvalue()
