import csv

import pytest
import torch

from diagres import cli, data, forecasting
from diagres.ops import selfcheck
from diagres_kernels import portable
from tests.data.test_files import DATASETS
from tests.helpers import assert_near


@pytest.fixture(autouse=True)
def _scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("broken", [None, "scan", "adjoint"])
def test_check_finds_a_wrong_kernel(broken, monkeypatch, capsys):
    monkeypatch.setattr(selfcheck, "SHAPES", selfcheck.SHAPES[:1])
    if broken:
        monkeypatch.setattr(selfcheck, "INTERPRETER_SHAPES", [(1, 2, 1)])
        right = getattr(portable, broken)
        monkeypatch.setattr(portable, broken, lambda values, *rest: right(0.99 * values, *rest))
    assert cli.main(["check"]) == (1 if broken else 0)
    output = capsys.readouterr().out
    assert ("MISMATCH" in output) == bool(broken)
    assert f"torch {torch.__version__}" in output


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
        ours, last_value = map(float, line.split()[-2:])
        assert ours < last_value
    assert data.read_series("out.csv").shape == (50, 1)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_forecast_is_right_and_names_stay_text(tmp_path):
    series = 100 + data.mso(1520, 2)
    (tmp_path / "in.csv").write_text(
        "\n".join(["=SUM($A$1)", *map(str, series[:1500, 0].tolist())])
    )
    assert cli.main(["forecast", "in.csv", "--horizon", "20", "--units", "30"]) == 0
    assert_near(data.read_series("in_forecast.csv"), series[1500:], 1e-5)
    with open("in_forecast.csv") as file:
        assert next(csv.reader(file)) == ["step", "'=SUM($A$1)"]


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
    assert cli.main(arguments.split()) == 2
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "Seed set" not in line)
    assert message in line


def test_debug_shows_the_traceback():
    with pytest.raises(FileNotFoundError):
        cli.main(["forecast", "missing.csv", "--debug"])
