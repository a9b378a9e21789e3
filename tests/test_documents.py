"""The README's code, the docstrings' and the examples run as a user would run them."""

import doctest
import importlib
import re
import runpy
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from stable_baselines3 import PPO

import pncbf_gym
from pncbf_gym.filtering import filter as filter_module
from pncbf_gym.wrappers import single

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["quick", pytest.param("full", marks=pytest.mark.slow)])
def any_budget(request, monkeypatch, quick):
    """The examples train with the default settings in `make test-slow`, and with small ones in `make test`."""
    if request.param == "quick":
        monkeypatch.setattr(pncbf_gym, "train", partial(pncbf_gym.train, **quick))


def output_of(name, capsys):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


def run_page(name, heading="# ", blocks=None):
    """Run a page's code from a heading on, or only its first few blocks. Return the names that it defines."""
    text = (ROOT / name).read_text().partition(heading)[2]
    Path("page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:blocks]))
    return runpy.run_path("page.py")


@pytest.mark.filterwarnings("ignore:.*Overriding environment")
@pytest.mark.parametrize("full", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_tutorials_code_runs(full, monkeypatch, quick, capsys):
    monkeypatch.setenv("MPLBACKEND", "agg")
    if not full:
        small = {"search_steps": 40_000, "value_steps": 60_000, "hostile_episodes": 8, "final_passes": 1}
        monkeypatch.setattr(pncbf_gym, "train", partial(pncbf_gym.train, **quick | small))
        monkeypatch.setattr(pncbf_gym, "verify", partial(pncbf_gym.verify, episodes=50, samples=100, generations=1))
        monkeypatch.setattr(PPO, "learn", lambda model, steps, *rest, learn=PPO.learn: learn(model, 2048, *rest))
    names = run_page("docs/tutorial.md")
    assert 0 < names["path"][:, 0].min() < 0.5
    assert names["changed"].argmax() > 3
    assert (names["report"]["met"], names["report"]["bound"]["failures"], names["counter"].violations) == (full, 0, 0)
    assert capsys.readouterr().out.endswith("unfiltered: 100% unsafe\nfiltered: 0% unsafe\n")


def test_the_troubleshooting_pages_code_shows_what_it_says(capsys):
    run_page("docs/troubleshooting.md")
    _, careful, bold, lost = capsys.readouterr().out.splitlines()
    assert float(careful) > float(bold)
    assert lost == "False best effort"


def test_the_control_loop_pages_code_runs():
    assert run_page("docs/control-loop.md", "## Lost readings")["info"]["in_safe_set"]


def test_the_filter_pages_example_stops_before_the_wall():
    info = run_page("docs/filter.md")["info"]
    assert info["intervened"]
    assert info["episode_violations"] == 0


def test_the_limits_pages_example_describes_its_limits(capsys):
    run_page("docs/limits.md", blocks=1)
    output = capsys.readouterr().out
    assert "zone" in output
    assert "fingertip" in output


def test_the_own_system_pages_example_keeps_its_limits():
    env = run_page("docs/own-system.md", blocks=1)["env"]
    env.reset(seed=0)
    infos = [env.step([1.0])[4] for _ in range(50)]
    assert infos[-1]["episode_violations"] == 0
    assert "right wall" in [info["limit"] for info in infos]


def test_the_readmes_code_runs():
    names = run_page("README.md")
    assert names["info"]["episode_violations"] == 0
    assert names["info"]["episode_interventions"] > 0
    assert names["env"].reset(seed=0)[1]["in_safe_set"]


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in anchors, f"{page.name}: {name}#{anchor}"


@pytest.mark.parametrize("module", ["pncbf_gym", "pncbf_gym.limits", "pncbf_gym.sb3", "pncbf_gym.baselines"])
def test_the_reference_has_every_public_name(module):
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    headings = re.findall(r"^###? `(?:\w+\.)?(\w+)`", page, re.MULTILINE)
    assert set(importlib.import_module(module).__all__) <= set(headings)


@pytest.mark.parametrize("module", [filter_module, single])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.failed == 0 < result.attempted


@pytest.mark.long
def test_sb3_example(capsys):
    output = output_of("sb3_ppo.py", capsys)
    assert "Violations in training: 0\n" in output
    assert "agent, filtered: 0%" in output


@pytest.mark.long
def test_own_system_example(capsys, any_budget):
    assert len((ROOT / "examples" / "own_system.py").read_text().splitlines()) <= 30
    assert 5 <= float(output_of("own_system.py", capsys).split()[-2]) < 7


@pytest.mark.long
def test_pendulum_example(capsys, any_budget):
    output = output_of("pendulum.py", capsys)
    assert "The model matches" in output
    assert output.endswith("full torque: 0\n")


@pytest.mark.filterwarnings("ignore:The filter for")
@pytest.mark.long
def test_moving_hazard_example(capsys, any_budget):
    rate, gap = (float(word) for word in re.findall(r"-?\d+\.\d+", output_of("moving_hazard.py", capsys)))
    assert 0 < rate <= 2
    assert 0 <= gap < 0.5


@pytest.mark.filterwarnings("ignore:The filter for")
@pytest.mark.long
def test_obstacles_example(capsys, any_budget):
    alone, crowded = (re.findall(r"\d+", line) for line in output_of("obstacles.py", capsys).splitlines())
    assert (alone[0], alone[-1], crowded[0], crowded[-1]) == ("1", "0", "50", "0")
    assert int(crowded[2]) > 10


def test_control_loop_example(capsys, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: clock.insert(0, clock[0] + seconds))
    lines = output_of("control_loop.py", capsys).splitlines()
    unfiltered, filtered = (float(line.split()[-2]) for line in lines)
    assert unfiltered < 0 < filtered
    assert re.search(r"[1-9]\d* readings lost, 12 cycles missed", lines[1])


def test_arm_at_50_hz_example(capsys, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(sys, "argv", ["example"])
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: clock.insert(0, clock[0] + seconds))
    monkeypatch.setattr(pncbf_gym, "SafetyFilter", lambda time_budget, **rest: filter_module.SafetyFilter(**rest))
    assert len((ROOT / "examples" / "arm_at_50_hz.py").read_text().splitlines()) <= 40
    contacts, reached, wanted = map(float, re.findall(r"\d+\.?\d*", output_of("arm_at_50_hz.py", capsys)))
    assert contacts == 0
    assert 0.3 < reached < wanted - 0.2
    assert Path("arm_at_50_hz.png").exists()


def test_walker_example(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example"])
    unfiltered, filtered = (re.findall(r"-?\d+\.\d+", line) for line in output_of("walker.py", capsys).splitlines())
    assert float(unfiltered[0]) < 0 < float(filtered[0]) < 0.3
    assert float(filtered[1]) <= 0.3


def test_arm_example(capsys):
    assert len((ROOT / "examples" / "arm.py").read_text().splitlines()) <= 30
    assert output_of("arm.py", capsys) == "0 violations. Actions were changed for: speed zone\n"
    assert Path("arm.png").exists()
