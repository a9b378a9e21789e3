import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROGRAM = """
import gymnasium as gym, pncbf_gym
for name in ("Segway", "TwoQuadcopters", "F16", "TwoQuadcopters-robust", "DoubleIntegrator-robust"):
    pncbf_gym.load_barrier(name)
env = pncbf_gym.SafetyFilterWrapper(gym.make("pncbf_gym/DoubleIntegrator-v0", render_mode="rgb_array"))
env.reset(seed=0)
print(sum(env.step([1.0])[4]["cost"] for _ in range(100)), env.render().ndim, pncbf_gym.__file__)
"""


def test_the_built_wheel_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "pncbf_gym", source / "pncbf_gym", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)

    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, text=True)

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl"))
    assert run(sys.executable, "-c", PROGRAM).split() == ["0.0", "3", str(site / "pncbf_gym" / "__init__.py")]
    assert "verify" in run(site / "bin" / "pncbf-gym", "--help")
