"""``diagres forecast``: from a file to a table and a plot."""

import argparse
import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._files import write_atomically
from diagres._types import Data
from diagres._warnings import DataWarning, DiagresWarning, warn
from diagres.data import files
from diagres.data._reader.cells import names
from diagres.features import FEATURES
from diagres.forecasting import backtests, windows
from diagres.forecasting.forecaster import Forecaster
from diagres.forecasting.panel import Panel, read_panel
from diagres.forecasting.simple import write_rows
from diagres.readouts.statistics import check_fits

_READING = ("fill", "missing", "sheet", "encoding", "separator", "decimal", "header")
_NOT_CSV = (".png", ".xlsx", ".xls", ".parquet", ".json", ".npy", ".gz", ".zip")
_MAX_UNITS, _BYTES_PER_STEP = 1_000_000, 4000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    add("file", type=Path, help="text, xlsx, parquet or .npy, compressed or not; - for stdin")
    add("--column", help="a name, or a position from 0; needed if there are several")
    add("--horizon", type=int, default=50, help="steps to forecast (default: 50)")
    add(
        "--output",
        type=Path,
        help="the CSV (default: ./NAME_forecast.csv); the plot goes beside it",
    )
    add("--season", type=int, help="steps in a season, 1 for none (default: detected)")
    add("--level", type=float, default=0.8, help="of the interval (default: 0.8)")
    add("--units", type=int, default=200, help="of the closed-loop model (default: 200)")
    add("--features", choices=FEATURES, help="of the closed-loop model (default: chosen)")
    add("--seed", type=int, default=0)
    add("--time", action="append", help="a column that gives the time (default: detected)")
    add("--series", help="the column that tells stacked series apart, or the one series to read")
    add("--fill", choices=files.FILLS, help="fill gaps and absent dates instead of reporting them")
    add("--missing", action="append", help="a mark of a gap, such as -999; may be repeated")
    add("--sheet", help="of an xlsx file (default: the first)")
    add("--dayfirst", action=switch, help="01/02/2024 is in February (default: detected)")
    add("--encoding", help="such as cp1251 (default: detected)")
    add("--separator", help="one character (default: detected)")
    add("--decimal", help=". or , (default: detected)")
    add("--header", action=switch, help="(default: detected)")


def run(options: argparse.Namespace) -> None:
    suffix = options.file.suffix.lower()
    needed = {"matplotlib": "plot"} | ({} if suffix == ".npy" else {"pandas": "data"})
    engine = {".xlsx": "openpyxl", ".parquet": "pyarrow"}.get(suffix)
    _checks.require_extras(needed | ({engine: "data"} if engine else {}))
    if _checks.integer("--units", options.units) > _MAX_UNITS:
        raise ValueError(f"--units must be at most {_MAX_UNITS:,}, got {options.units:,}")
    size = _BYTES_PER_STEP * _checks.integer("--horizon", options.horizon)
    _checks.fits_in_memory("the forecast", size, "lower the horizon")
    _checks.number("--level", options.level, 0, 1, above=True)
    table, picture = _outputs(options)

    data, name = _read(options)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the reader has told
        panel = read_panel("the series", data)
        check_fits(min(10_000, sum(map(len, panel.values))), options.units, torch.device("cpu"))
        model = _build(
            options, options.horizon, "auto" if options.season is None else options.season
        ).fit(data)
    _report(options, name, panel, model)

    write_rows(table, _rows(model, panel, name, options.level))
    figure = _checks.import_extra("matplotlib.figure", "plot").Figure(
        (9, 3.5), layout="constrained"
    )
    model.plot(options.level, figure.subplots()).set_ylabel(name, parse_math=False)
    figure.savefig(content := io.BytesIO(), format="png", dpi=120, metadata={"Software": "diagres"})
    write_atomically(picture, content.getvalue())
    print(f"wrote {table} and {picture}")


def _build(options: argparse.Namespace, horizon: int, season: int | str) -> Forecaster:
    return Forecaster(horizon, season, options.seed, units=options.units, features=options.features)


def _outputs(options: argparse.Namespace) -> tuple[Path, Path]:
    stem = "stdin" if str(options.file) == "-" else options.file.stem
    table = options.output or Path(f"{stem}_forecast.csv")
    if table.is_dir() or table.suffix.lower() in _NOT_CSV or not table.parent.is_dir():
        raise ValueError(f"--output must name a CSV file in a directory that exists, got {table}")
    picture = table.with_suffix(".png")
    for path in (table, picture):
        if path.exists() and options.file.exists() and path.samefile(options.file):
            raise ValueError(f"--output would overwrite the input, {options.file}")
        if path.is_dir() or not all(
            os.access(p, os.W_OK) for p in (path.parent, path) if p.exists()
        ):
            raise ValueError(f"{path} cannot be written; choose another --output")

    def start(path: Path) -> bytes:
        with path.open("rb") as file:
            return file.read(200)

    is_rerun = table.is_file() and start(table).startswith(b'"step",')
    if picture.is_file() and not is_rerun and b"diagres" not in start(picture):
        raise ValueError(f"the plot would overwrite {picture}; move it, or choose another --output")
    return table, picture


def _read(options: argparse.Namespace) -> tuple[Data, str]:
    reading, data = {name: getattr(options, name) for name in _READING}, None
    if options.file.suffix.lower() == ".npy":  # which needs no pandas
        data, labels = files.read_named_series(options.file, options.column, **reading)
    else:
        reading |= {name: getattr(options, name) for name in ("time", "series", "dayfirst")}
        data = files.read_table(options.file, options.column, **reading)
        labels = list(data.columns)
    if len(labels) > 1:
        raise ValueError(
            f"{options.file} has the columns {names.listed(labels)}; choose one with --column"
        )
    return data, labels[0]


def _report(options: argparse.Namespace, name: str, panel: Panel, model: Forecaster) -> None:
    """Score a second forecaster, which has not seen the last fifth of any series."""
    lengths, period = np.array([len(values) for values in panel.values]), model.period
    size = f"{lengths[0]} steps" if panel.is_single else f"{len(lengths)} series"
    about = f"{name}: {size}, season {period}, {' + '.join(model.members)}"
    starts = np.maximum(lengths - np.maximum(1, lengths // 5), backtests.MIN_STEPS)
    if (starts >= lengths).any():
        print(f"{about}; too short to hold anything out")
        return
    reach = min(options.horizon, int((lengths - starts).max()))
    earlier = [values[:start] for values, start in zip(panel.values, starts.tolist(), strict=True)]
    origins = backtests.spread(panel.values, starts, lengths)
    recent = windows.histories(*origins, period)
    futures = [
        _build(options, reach, period).fit(earlier)._parts()[1].forecast(origins),
        recent[:, -1:],
        recent[:, torch.arange(reach) % recent.shape[1]],
    ]
    truth = origins.truth(reach)
    print(f"{about}; held-out RMSE on the last fifth")
    print(f"{'steps ahead':>12}  {'diagres':>10}  {'naive':>10}  {'seasonal naive':>14}")
    for steps in sorted({1, reach}):
        ours, naive, seasonal = (_rmse((future - truth)[:, :steps]) for future in futures)
        ahead = "1" if steps == 1 else f"1 to {steps}"
        print(f"{ahead:>12}  {ours:10.4g}  {naive:10.4g}  {seasonal:14.4g}")
    if ours > min(naive, seasonal) + 1e-9 * float(truth.nan_to_num(0).abs().max()):
        winner = "naive" if naive <= seasonal else "seasonal naive"
        warn(
            DiagresWarning,
            f"the {winner} forecast did better on the held-out data; trust this one little",
        )


def _rmse(errors: Tensor) -> float:
    unit = windows.size(errors.reshape(1, -1))
    return float(unit * (errors / unit).square().nanmean().sqrt())


def _rows(model: Forecaster, panel: Panel, name: str, level: float) -> list[tuple[object, ...]]:
    """The step and the value come first, where a program may expect them."""
    future, lower, upper = model._bands(panel, level)
    rows: list[tuple[object, ...]] = []
    for row, label in enumerate(panel.names):
        columns: dict[str, Sequence[object]] = {
            "lower": lower[row].tolist(),
            "upper": upper[row].tolist(),
        }
        times = panel.timeline(row, model.horizon)[1]
        if panel.step and (times.dtype.kind == "M" or (panel.times and panel.times[0][0] != 0)):
            columns = {"time" if times.dtype.kind != "M" else "date": _spelt(times)} | columns
        if not panel.is_single:
            columns["series"] = [label] * model.horizon
        rows += zip(
            range(1, model.horizon + 1), future[row].tolist(), *columns.values(), strict=True
        )
    return [("step", name, *columns), *rows]


def _spelt(times: np.ndarray) -> list[object]:
    if times.dtype.kind != "M":
        return times.tolist()
    unit = next(u for u in ("D", "s", "us") if (times.astype(f"M8[{u}]") == times).all())
    return [str(time).replace("T", " ") for time in times.astype(f"M8[{unit}]")]
