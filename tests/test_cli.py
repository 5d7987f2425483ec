import csv
import importlib.util
import platform

import lightning  # noqa: F401  (imported inside a test, it would log to that test's closed stream)
import pytest
import torch

from diagres import cli, data, forecasting
from diagres.ops import selfcheck
from diagres_kernels import portable
from tests import backends
from tests.data.test_files import DATASETS
from tests.helpers import assert_near


@pytest.fixture(autouse=True)
def _scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("is_broken", [False, True])
def test_check_prints_a_bug_report_and_sets_the_status(is_broken, monkeypatch, capsys):
    monkeypatch.setattr(selfcheck, "SHAPES", selfcheck.SHAPES[:1])
    monkeypatch.setattr(selfcheck, "CASES", selfcheck.CASES[:1])  # tests/kernels has the others
    if importlib.util.find_spec("triton") and not torch.cuda.is_available():
        backends.hasten_interpreter(monkeypatch)
    if is_broken:
        monkeypatch.setattr(portable, "adjoint", lambda *_: 1 / 0)
    assert cli.main(["check"]) == is_broken
    output = capsys.readouterr().out
    for finding in ("FAILED: ZeroDivisionError", "Traceback", "MISMATCH"):
        assert (finding in output) == is_broken
    assert "a fit and a forecast" in output
    assert "OpenMP threads" in output or "thread pool" in output
    assert f"torch {torch.__version__.partition('+')[0]}" in output
    assert platform.platform() in output


@pytest.mark.parametrize(
    "arguments",
    [
        ["sunspots/sunspots.csv", "--column", "sunactivity"],
        ["co2/co2.csv", "--fill", "interpolate"],
    ],
)
def test_forecast_beats_the_last_value_on_real_data(arguments, capsys, tmp_path):
    assert (
        cli.main(
            [
                "forecast",
                str(DATASETS / arguments[0]),
                *arguments[1:],
                "--units",
                "100",
                "--output",
                "out.csv",
            ]
        )
        == 0
    )
    for line in capsys.readouterr().out.splitlines()[2:4]:
        ours, *naive = map(float, line.split()[-3:])
        assert ours < naive[0]
    assert data.read_table("out.csv", "lower").to_numpy().min() >= 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_forecast_is_right_and_names_stay_text(tmp_path):
    series = 100 + data.mso(1520, 2)
    (tmp_path / "in.csv").write_text(
        "\n".join(["=SUM($A$1)", *map(str, series[:1500, 0].tolist())])
    )
    assert cli.main(["forecast", "in.csv", "--horizon", "20", "--units", "30"]) == 0
    assert_near(data.read_series("in_forecast.csv", 1), series[1500:], 1e-5)
    with open("in_forecast.csv") as file:
        assert next(csv.reader(file)) == ["step", "'=SUM($A$1)", "lower", "upper"]


def test_divergence_warns():
    with pytest.warns(UserWarning, match="diverges"):
        forecasting.forecast(1.05 ** torch.arange(100.0).double(), 300, units=10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("forecast missing.csv", "missing.csv: No such file"),
        ("forecast in.csv", "choose one with --column"),
        ("forecast in.csv --column c", "no column 'c'"),
        ("forecast in.csv --column a --horizon 0", "horizon must be at least 1"),
        ("forecast in.csv --column a --horizon x", "invalid int"),
        ("forecast in.csv --column a --horizon 10000000000000", "would need"),
        ("forecast in.csv --column a --output in.csv", "overwrite the input"),
        ("forecast in.csv --column a --output no/out.csv", "directory that exists"),
        ("forecast in.csv --column a --output out.xlsx", "must name a CSV"),
        ("forecast in.csv --column a --output photo.csv", "would overwrite photo.png"),
        ("forecast in.csv --column a --units 10000000", "--units must be at most"),
        ("forecast in.csv --column a --horizon 100000000", "would need"),
        ("fit --config missing.yaml", "missing.yaml"),
        (
            "test --model StackModule --data TaskData --data.name mso --ckpt_path in.csv",
            "checkpoint",
        ),
        ("fit --model ClosedFormModule --data TaskData --data.name sine", "name must be one of"),
    ],
)
@pytest.mark.filterwarnings(
    "ignore:LightningCLI's args", "ignore:::lightning", "ignore:::jsonargparse"
)
def test_mistakes_get_one_line(arguments, message, capsys, tmp_path):
    (tmp_path / "in.csv").write_text("a,b\n" + "1.5,2\n" * 40)
    (tmp_path / "photo.png").write_bytes(b"mine")
    assert cli.main(arguments.split()) == 2
    lines = [line for line in capsys.readouterr().err.splitlines() if "Seed set" not in line]
    assert len(lines) == 1, lines
    assert message in lines[0]


def test_debug_shows_the_traceback():
    with pytest.raises(FileNotFoundError):
        cli.main(["forecast", "missing.csv", "--debug"])


def test_stacked_series_get_dates_and_bounds(tmp_path, capsys):
    rows = [
        f"{shop},{year},{size * (1 + year % 2)}"
        for year in range(2023, 1999, -1)
        for shop, size in [("a", 1), ("b", 9)]
    ]
    (tmp_path / "in.csv").write_text("\n".join(["shop,year,sales", *rows]))
    assert cli.main(["forecast", "in.csv", "--horizon", "2", "--season", "2"]) == 0
    with open("in_forecast.csv") as file:
        header, *found = csv.reader(file)
    assert header == ["step", "sales", "time", "lower", "upper", "series"]
    assert [(round(float(r[1])), r[2], r[5]) for r in found] == [
        (1, "2024", "a"),
        (2, "2025", "a"),
        (9, "2024", "b"),
        (18, "2025", "b"),
    ]
    assert not capsys.readouterr().err


def test_losing_to_the_naive_forecast_warns(tmp_path, capsys):
    (tmp_path / "in.csv").write_text("\n".join(["v", *map(str, [*range(16), *[15] * 4])]))
    assert cli.main(["forecast", "in.csv", "--horizon", "3"]) == 0
    assert "naive forecast did better" in capsys.readouterr().err


def test_one_message_names_every_missing_extra(monkeypatch, capsys):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert cli.main(["forecast", "in.csv"]) == 2
    assert ".[data,plot]" in capsys.readouterr().err
