from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import qpsolvers
import torch
from hypothesis import given
from hypothesis import strategies as st
from proxsuite import proxqp

from pncbf_gym import Barrier, BarrierError, InputError, NeuralBarrier, SafetyFilter, evaluate, load_barrier
from pncbf_gym.agents.named import AGENT_NAMES, make_agent
from pncbf_gym.barriers.network import Network
from pncbf_gym.episodes.on_model import run_episodes, safe_starts
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.systems.catalogue import built_in

BRAKING = [0.3, 1.1]


class Speed(Barrier):
    """v <= 1, whose QP has a closed form."""

    alpha = 2.0

    def evaluate(self, x):
        return x[:, 1:] - 1


@pytest.mark.parametrize("solver", ["proxqp", "compiled"])
@pytest.mark.parametrize(("condition", "expected"), [("continuous", 0.4), ("discrete", 2 * (1 - np.exp(-0.2)))])
def test_the_correction_is_the_closed_form(solver, condition, expected):
    safety = SafetyFilter(Speed(built_in("DoubleIntegrator")), shield=False, solver=solver, condition=condition)
    action, info = safety([0, 0.8], 1.0)
    assert action[0] == pytest.approx(expected, abs=1e-5)
    assert (info["filter_status"], info["intervened"]) == ("corrected", True)


@given(st.floats(-0.2, 0.2), st.floats(-1, 1))
def test_a_barrier_that_no_action_satisfies_is_left_at_its_lowest(best, wanted):
    class Bowl(Barrier):
        def evaluate(self, x):
            return 1 + 100 * (x[:, 1:] - 0.1 * best) ** 2

    action, info = SafetyFilter(Bowl(built_in("DoubleIntegrator")), shield=False)([0, 0], wanted)
    assert (info["filter_status"], action[0]) == ("best effort", pytest.approx(best, abs=0.07))
    assert info["barrier_value"] == pytest.approx(1 + (action[0] - best) ** 2)


@pytest.mark.parametrize("shield", [True, False])
def test_a_safe_action_passes_bit_for_bit(rng, shield):
    safety = SafetyFilter("DoubleIntegrator", shield=shield)
    for wanted in rng.uniform(-1, 1, (20, 1)).astype(np.float32):
        action, info = safety([0, 0], wanted)
        assert (action.tobytes(), info["filter_status"], info["intervened"]) == (wanted.tobytes(), "passed", False)


@given(st.floats(-50, 50), st.floats(-50, 50), st.floats(-1e30, 1e30), st.booleans())
def test_the_action_is_always_within_its_bounds(p, v, wanted, shield):
    action, info = SafetyFilter("DoubleIntegrator", shield=shield)([p, v], wanted)
    assert action.dtype == np.float32
    assert abs(action[0]) <= 1
    assert info["nominal_action"][0] == np.float32(np.clip(wanted, -1, 1))


@pytest.mark.parametrize("wanted", [0.5, [0.5], (0.5,), np.array([0.5]), torch.tensor([0.5], requires_grad=True)])
def test_actions_come_in_many_forms(wanted):
    assert SafetyFilter("DoubleIntegrator")([0, 0], wanted)[0].tolist() == [0.5]


@pytest.mark.parametrize(
    ("state", "action", "message"),
    [
        ([0, 0], [np.nan], "action holds NaN"),
        ([0, 0], [np.inf], "action holds NaN or inf"),
        ([np.nan, 0], [0], "state holds NaN"),
        ([0, 0], [0, 0], r"action has shape \(2,\).*\(1,\)"),
        ([0, 0, 0], [0], r"state has shape \(3,\).*\(2,\)"),
        ([0, 0], "left", "action is not numeric"),
    ],
)
def test_bad_input_is_named(state, action, message):
    with pytest.raises(InputError, match=message):
        SafetyFilter("DoubleIntegrator")(state, action)


def test_nan_in_a_barrier_is_an_error():
    class Broken(Barrier):
        def evaluate(self, x):
            return np.full((len(x), 1), np.nan)

    for condition in ("discrete", "continuous"):
        with pytest.raises(BarrierError, match="NaN"):
            SafetyFilter(Broken(built_in("DoubleIntegrator")), shield=False, condition=condition)([0, 0], 0)
    with pytest.raises(BarrierError, match="weights"):
        Network([(np.full((1, 2), np.inf), np.zeros(1))], "relu")


@pytest.mark.parametrize("options", [{"alpha": 0}, {"margin": -1}, {"condition": "both"}, {"shield": "no"}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        SafetyFilter("DoubleIntegrator", **options)


@pytest.mark.parametrize("shield", [True, False])
@pytest.mark.parametrize("solver", ["proxqp", "clarabel"])
@pytest.mark.parametrize("answer", [(False, [0.0]), (True, [np.nan]), (True, [1.0])])
def test_a_failed_solve_gives_the_backups_action(monkeypatch, shield, solver, answer):
    def make():
        return SafetyFilter("DoubleIntegrator", shield=shield, solver=solver)

    assert make()(BRAKING, 1.0)[1]["filter_status"] == "corrected"
    status = proxqp.QPSolverOutput.PROXQP_SOLVED if answer[0] else proxqp.QPSolverOutput.PROXQP_MAX_ITER_REACHED
    solution = SimpleNamespace(found=answer[0], x=np.array(answer[1]), z=0.0, info=SimpleNamespace(status=status))
    monkeypatch.setattr(qpsolvers, "solve_problem", lambda *args, **kwargs: solution)
    monkeypatch.setattr(proxqp.dense, "QP", lambda *sizes: Mock(results=solution))
    action, info = (safety := make())(BRAKING, 1.0)
    assert (action[0], info["filter_status"]) == (safety.barrier.backup(BRAKING)[0], "backup")


def test_a_lost_state_gets_best_effort_and_says_so():
    action, info = SafetyFilter("DoubleIntegrator")([0.9, 1.0], 1.0)
    assert (action[0], info["filter_status"], info["in_safe_set"]) == (-1, "best effort", False)


def test_the_shield_alone_holds_when_the_barrier_is_blind():
    good = load_barrier("DoubleIntegrator")
    blind = Network([(np.zeros((2, 2)), np.full(2, -20.0))], "relu")
    barrier = NeuralBarrier(replace(good.record, value=blind, depth=10.0), good.system)
    unsafe = {
        shield: evaluate(good.system, barrier, episodes=100, shield=shield, alpha=50)["filtered"]["unsafe_fraction"]
        for shield in (True, False)
    }
    assert unsafe[True] == 0
    assert unsafe[False] > 0.5


def test_the_shield_needs_a_backup():
    with pytest.raises(InputError, match="shield=False"):
        SafetyFilter(Speed(built_in("DoubleIntegrator")))


@pytest.mark.parametrize("agent", AGENT_NAMES)
def test_no_agent_breaks_a_shipped_filter(system, agent):
    result = evaluate(system, agent=agent, episodes=16, starts="safe")["filtered"]
    assert result["unsafe_fraction"] == 0
    assert result["intervention_rate"] > 0


def test_nearly_all_plain_resets_lie_in_the_shipped_safe_set(system, rng):
    assert SafetyFilter(system=system).in_safe_set(system.sample_start(rng, 2000)).mean() > 0.99


@pytest.mark.parametrize("name", ["DoubleIntegrator", "TwoQuadcopters"])
def test_a_robust_barrier_holds_where_the_ordinary_one_fails(name, rng):
    def unsafe(barrier, count):  # Neither filter is told of the disturbance.
        system, safety = built_in(name), SafetyFilter(barrier)
        starts = safe_starts(safety, system.sample, rng, count)
        return run_episodes(
            system, safety, make_agent("bang-bang", system, rng), starts, disturbance=0.2
        ).violated.mean()

    assert unsafe(f"{name}-robust", 40) == 0 < unsafe(name, 100)


def test_proxqp_and_the_compiled_solver_choose_alike(system, rng):
    x, wanted = system.sample(rng, 300), rng.choice([-1.0, 1.0], (300, system.n_u))
    safety = SafetyFilter(system=system, shield=False)
    together, info = safety(x, wanted)
    apart = np.array([safety(*pair)[0] for pair in zip(x, wanted, strict=True)])
    assert (info["filter_status"] == "corrected").sum() > 5
    # Each refinement is linearised about the last answer, so a rare tiny difference grows.
    assert (abs(apart - together).max(axis=1) < 1e-3).mean() > 0.99


def test_the_quadcopters_backup_sidesteps_slow_obstacles(rng):
    backup = load_barrier("TwoQuadcopters").backup
    assert (
        backup.roll_out(backup.system.sample_start(rng, 2000), after_steps(backup.system, 400)).worst < 0
    ).mean() > 0.99
