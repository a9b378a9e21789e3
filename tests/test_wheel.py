"""The package as it is installed: from its wheel, with an empty cache, upgraded, and where nothing can be written."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROGRAM = """
import gymnasium as gym, pncbf_gym
for name in ("Segway", "TwoQuadcopters", "F16", "TwoQuadcopters-robust", "DoubleIntegrator-robust"):
    pncbf_gym.load_barrier(name)
env = pncbf_gym.SafetyFilterWrapper(gym.make("pncbf_gym/DoubleIntegrator-v0", render_mode="rgb_array"))
env.reset(seed=0)
print(sum(env.step([1.0])[4]["cost"] for _ in range(100)), env.render().ndim, pncbf_gym.__file__)
"""
# A kernel whose result depends on a number in another file than its own.
KERNEL = (
    "from pncbf_gym.compiled.jit import kernel\nfrom pncbf_gym.number import NUMBER\n@kernel\ndef read(): return NUMBER"
)
READ = "from pncbf_gym.reader import read; print(read())"


def run(site, *command, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"} | variables
    return subprocess.run(command, cwd=site.parent, env=environment, text=True, capture_output=True, check=True)


def copy_package(folder):
    shutil.copytree(ROOT / "pncbf_gym", folder / "pncbf_gym", ignore=shutil.ignore_patterns("__pycache__"))


@pytest.fixture
def site(tmp_path):
    copy_package(site := tmp_path / "site")
    (site / "pncbf_gym" / "reader.py").write_text(KERNEL)
    (site / "pncbf_gym" / "number.py").write_text("NUMBER = 1")
    return site


def test_the_built_wheel_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    copy_package(source)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(site, sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    run(
        site,
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        site,
        *tmp_path.glob("*.whl"),
    )
    assert run(site, sys.executable, "-c", PROGRAM).stdout.split() == [
        "0.0",
        "3",
        str(site / "pncbf_gym" / "__init__.py"),
    ]
    assert "verify" in run(site, site / "bin" / "pncbf-gym", "--help").stdout


def test_the_cache_says_when_it_is_filled_and_follows_an_upgrade_of_any_file(site):
    first, second = (run(site, sys.executable, "-c", READ) for _ in range(2))
    assert ("is compiling" in first.stderr, "is compiling" in second.stderr, second.stdout) == (True, False, "1\n")
    (site / "pncbf_gym" / "number.py").write_text("NUMBER = 2")
    assert run(site, sys.executable, "-c", READ).stdout == "2\n"
    assert len(list(site.glob("pncbf_gym/__pycache__/pncbf_gym-*"))) == 1


def test_it_runs_with_nowhere_to_write_and_says_how_to_get_a_cache(site):
    blocked = site / "pncbf_gym" / "__pycache__"
    blocked.write_text("A file in a folder's place stops even root.")
    result = run(site, sys.executable, "-c", READ, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert (result.stdout, "Set NUMBA_CACHE_DIR" in result.stderr) == ("1\n", True)


def test_the_lowest_versions_that_are_tested_are_the_lowest_that_are_allowed():
    floors = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = (ROOT / "constraints-lowest.txt").read_text().splitlines()[1:]
    assert [pin.replace("==", ">=").removesuffix(".0") for pin in pins] == [line.split(",")[0] for line in floors]
