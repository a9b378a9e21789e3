"""Systems of the kinds that users bring, trained on a small budget. `make test-slow` trains them in full."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest

from pncbf_gym import PncbfWarning, SafetyFilter, System, train
from pncbf_gym.agents.named import mixed
from pncbf_gym.episodes.on_model import run_episodes, safe_starts
from pncbf_gym.training import trial
from pncbf_gym.training.improvers.first_policy import first_policy, survival

SYSTEMS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "user_systems.py"))["SYSTEMS"]
pytestmark = pytest.mark.filterwarnings("ignore:The filter for")


def cart(**changes):
    arguments = {"f": lambda x: (x[1], 0.0), "g": lambda x: (0.0, 1.0), "h": lambda x: (x[0] - 1, -x[0] - 1)}
    arguments |= {"control_limits": (-1, 1), "state_box": ([-1, -2], [1, 2]), "dt": 0.1, "horizon": 40}
    return System("Cart", **arguments | {"episode_steps": 40} | changes)


@pytest.fixture(scope="module")
def one_sided(quick):
    return SafetyFilter(train(SYSTEMS["cart"](), **quick))


@pytest.mark.long
def test_a_one_sided_limit_gets_its_whole_set_and_rest_is_left_alone(one_sided, rng):
    x = one_sided.system.sample(rng, 2000)
    assert one_sided.in_safe_set(x)[x[:, 0] + np.maximum(x[:, 1], 0) ** 2 / 2 < 5].mean() > 0.97
    action, info = one_sided([0, 0], 0.0)
    assert (action[0], info["filter_status"]) == (0, "passed")


@pytest.mark.long
def test_a_run_up_from_far_beyond_the_box_is_stopped_in_time(one_sided):
    def agent(x, step):  # It comes back at 40 m/s, from which braking takes seven horizons.
        return np.full((1, 1), -1.0 if step < 400 else 1.0)

    outcome = run_episodes(one_sided.system, one_sided, agent, np.zeros((1, 2)), steps=1800, record=True)
    assert outcome.states[:, 0, 0].min() < -1500
    assert 0 < outcome.states[-1, 0, 0] <= outcome.states[:, 0, 0].max() <= 5
    assert "best effort" not in outcome.statuses
    assert (outcome.statuses[100:1000] == "passed").all()


@pytest.mark.parametrize(
    ("name", "least"), [("follower", 0.9), ("reactor", 0.75), ("slow_actuator", 0.5), ("dubins", 0.1)]
)
@pytest.mark.long
def test_long_hostile_episodes_break_no_limit(name, least, quick, rng):
    safety = SafetyFilter(train(system := SYSTEMS[name](), **quick | {"hostile_episodes": 24}))
    assert safety.in_safe_set(system.sample(rng, 500)).mean() > least
    agent = mixed(("sweep", "bang-bang", "gradient"), system, rng, safety.barrier)
    assert not run_episodes(system, safety, agent, safe_starts(safety, system.sample, rng, 9), steps=800).violated.any()


@pytest.mark.parametrize(("name", "least"), [("dubins", 0.1), ("moving_hazard", 0.4), ("quadrotor", 0.3)])
def test_the_first_policy_is_useful_where_a_plain_lqr_does_not_exist(name, least, rng):
    system = SYSTEMS[name]()
    assert (survival(system, first_policy(system), system.sample(rng, 300), 400) == 1).mean() > least


def test_the_report_and_the_log_give_the_trial_and_each_controls_range(tiny, capsys):
    system = cart(g=lambda x: ((0, 0), (1, 0.1)), control_limits=[(-1, 1), (0, 2)])
    report = train(system, **tiny | {"progress": True}).report["trial"]
    log = capsys.readouterr().err
    assert "u[0] from -1 to 0, u[1] from 1 to 2" in log
    assert f"certifies {report['safe_set']:.1%}" in log
    assert f"{report['leaks']} of {report['episodes']} hostile episodes" in log


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"f": lambda x: (x[1], 3.0)},
            "no sampled state. No control was found that holds the limit h0.*control_limits",
        ),
        ({"f": lambda x: (0.003, -x[1]), "horizon": 30}, "drifts into the limit h0.*longer horizon"),
    ],
)
def test_an_empty_filter_is_warned_of_with_its_cause(changes, message, tiny):
    with pytest.warns(PncbfWarning, match=message):
        train(cart(**changes | ({"state_box": ([0.75, -2], [0.9, 2])} if "horizon" in changes else {})), **tiny)


@pytest.mark.long
def test_a_leaking_filter_is_warned_of(quick, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        good = train(cart(), **quick)
    monkeypatch.setattr(
        trial, "SafetyFilter", lambda barrier: SafetyFilter(barrier, shield=False, alpha=1e3, condition="continuous")
    )
    with pytest.warns(PncbfWarning, match=r"break a limit in \d+ of \d+ episodes, with the shield on.*horizon"):
        assert train(cart(), initial=good, **quick | {"polish_rounds": 0}).report["trial"]["leaks"] > 0
