import pytest

from tests.helpers import needs_pretend_device, run_python


@needs_pretend_device
@pytest.mark.parametrize(
    "name", ["pretend", "pretend-apple", pytest.param("cuda", marks=pytest.mark.gpu)]
)
def test_every_model_on_a_device(name, tmp_path):
    pytest.importorskip("triton")
    assert run_python("-m", "tests.models.on_device", name).returncode == 0
