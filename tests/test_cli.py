import json
from pathlib import Path

import pytest
from PIL import Image

from pncbf_gym import load_barrier
from pncbf_gym.cli import main

ROOT = Path(__file__).parents[1]
TINY = "--iteration-rounds 0 --polish-rounds 0 --episodes 48"
TINY += " --labels 500 --updates 30 --final-updates 60 --hostile-episodes 9"
FAIR = "--polish-rounds 1 --polish-steps 40"
pytestmark = pytest.mark.filterwarnings("ignore::pncbf_gym.PncbfWarning")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(command, status=0):
        assert main(command.split()) == status
        out, err = capsys.readouterr()
        return err if status == 2 else json.loads(out) if "--json" in command else out

    return call


@pytest.mark.long
def test_the_demo_trains_a_barrier_that_holds(run, seed):
    result = run(f"demo --json --seed {seed}")
    assert result["filtered"]["unsafe_fraction"] == 0
    assert result["unfiltered"]["unsafe_fraction"] > 0.9
    assert Image.open("demo.png").width > 500


def test_changed_constants_from_refusal_to_a_new_barrier(run, seed):
    refusal = run("evaluate DoubleIntegrator --set max_acceleration=2", 2)
    assert "Saved" in run(f"{refusal.split('pncbf-gym ')[-1]} {TINY} --seed {seed}")
    assert load_barrier("DoubleIntegrator.safetensors").system.constants["max_acceleration"] == 2


@pytest.mark.long
def test_a_users_file_works_on_the_command_line(run, seed):
    car = ROOT / "examples" / "own_system.py"
    assert run(f"train {car} {TINY} {FAIR} --seed {seed} --json")["output"] == "Car.safetensors"
    assert "unfiltered" in run(f"evaluate {car}:pncbf_gym/Car-v0 --barrier Car.safetensors --episodes 5 --starts box")
    assert run(f"plot {car} --barrier Car.safetensors --animate --json")["frames"] == 201


def test_plot_draws_any_slice(run, system):
    assert run(f"plot {system.name} --episodes 2 --json")["filtered_violations"] == 0
    run(f"plot {system.name} --axes 1 0 --episodes 0 -o other.png")
    assert Path("other.png").read_bytes() != Path(f"{system.name}.png").read_bytes()


def test_verify_exits_with_one_and_its_failures_replay(run):
    small = "verify DoubleIntegrator --samples 100 --generations 1 --max-failure-rate 0.1"
    assert "is met" in run(small)
    assert "MISSED" in run(f"{small} --no-shield --condition continuous --alpha 50 --margin 0 --episodes 20", 1)
    replay = "evaluate DoubleIntegrator --replay DoubleIntegrator-failures.json --json"
    assert all(row["violated"] for row in run(replay)["replayed"])
    assert not any(row["violated"] for row in run(f"{replay} --shield")["replayed"] if row["start_in_safe_set"])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evaluate Unicycle", "pncbf_gym/Segway-v0"),
        ("evaluate missing.py", "no file missing.py"),
        ("evaluate Segway --agent nobody", "bang-bang"),
        ("evaluate Segway --solver simplex", "proxqp"),
        ("evaluate Segway --set weight=1", "pole_mass"),
        ("evaluate Segway --episodes 0", "at least 1"),
        ("evaluate Segway --replay missing.json", "Cannot read failures"),
        ("plot Segway --axes p speed", "omega"),
        ("plot Segway -o picture.doc", "png"),
        ("train Segway -o missing/b", "does not exist"),
    ],
)
def test_bad_input_gets_one_clear_message(run, command, message):
    assert message in run(command, 2)
