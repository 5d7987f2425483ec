"""Build the wheel, install it outside the checkout, and run the README's first example there."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SOURCES = ("pyproject.toml", "README.md", "LICENSE", "diagres", "kernels")


def main(scratch: Path) -> None:
    source = scratch / "source"
    site = scratch / "site"
    source.mkdir()
    for name in SOURCES:  # a copy, as a stale build folder in the checkout would enter the wheel
        copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copyfile
        copy(ROOT / name, source / name)
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", scratch, source], check=True)
    wheel = next(scratch.glob("*.whl"))
    subprocess.run([*pip, "install", "--no-deps", "--target", site, wheel], check=True)

    readme = (ROOT / "README.md").read_text("utf-8")
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    # -S skips .pth files, so an editable install cannot supply what the wheel lacks.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    subprocess.run(
        [sys.executable, "-S", "-c", example],
        cwd=scratch,
        env=os.environ | {"PYTHONPATH": path},
        check=True,
    )
    print(f"{wheel.name} runs the README's example")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        main(Path(directory))
