import gymnasium as gym
import numpy as np
import pytest

from pncbf_gym import (
    ModelError,
    SafetyFilter,
    SafetyFilterWrapper,
    System,
    VectorSafetyFilterWrapper,
    evaluate,
    register,
)
from pncbf_gym.baselines import (
    EllipsoidCBF,
    HigherOrderCBF,
    NeuralCBF,
    NonSaturatingCBF,
    PredictiveFilter,
    SumOfSquaresCBF,
    tune,
)
from pncbf_gym.baselines.critic import Critic
from pncbf_gym.systems.catalogue import built_in

DI, SEGWAY = built_in("DoubleIntegrator"), built_in("Segway")
BUILDERS = {
    "LQR": EllipsoidCBF,
    "HOCBF": HigherOrderCBF,
    "NCBF": lambda system: NeuralCBF.train(system, updates=3),
    "NSCBF": lambda system: NonSaturatingCBF.train(system, updates=2),
    "MPC": lambda system: PredictiveFilter(system, 10),
}


def attacked(barrier, starts="safe", **options):
    return evaluate(DI, barrier, shield=False, episodes=60, starts=starts, **options)["filtered"]


def test_the_higher_order_barrier_is_the_textbook_one(rng):
    x = DI.sample(rng, 50)
    expected = np.column_stack([x[:, 1] / 3 + x[:, 0] - 1, -x[:, 1] / 3 - x[:, 0] - 1]) / DI.h_scale
    np.testing.assert_allclose(HigherOrderCBF(DI, 3).values(x), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "orders"), [("Segway", [1] * 4), ("TwoQuadcopters", [1] * 8), ("F16", [2, 2, 1, 1, 1, 1, 2, 0, 0])]
)
def test_relative_degrees_are_found(name, orders):
    assert HigherOrderCBF(built_in(name)).orders.tolist() == orders


def test_the_higher_order_barrier_holds_only_while_the_input_suffices():
    assert attacked(HigherOrderCBF(DI, 0.7, margin=0.05))["leaks"] == 0
    assert attacked(HigherOrderCBF(DI, 10, margin=0.05))["leaks"] > 10


@pytest.mark.long
def test_the_neural_cbf_learns_a_set_that_it_can_hold(seed):
    barrier = NeuralCBF.train(DI, updates=400, seed=seed, alpha=0.5)
    assert barrier([0, 0]) < 0 < barrier([1.2, 0])
    result = attacked(barrier, "box", margin=0.05)
    assert result["safe_set"] > 0.25
    assert result["leaks"] == 0


@pytest.mark.long
def test_the_non_saturating_cbf_learns_a_set_that_it_can_hold(seed):
    barrier = NonSaturatingCBF.train(DI, updates=400, seed=seed, smoothing=0.1)
    results = [attacked(barrier, "box", margin=0.1, condition=condition) for condition in ("continuous", "discrete")]
    assert all(result["safe_set"] > 0.4 and result["leaks"] == 0 for result in results)
    # The paper's rule waits until the boundary is a step away, and the ordinary QP slows every approach to it.
    assert results[0]["intervention_rate"] < results[1]["intervention_rate"]


def beside_the_ellipsoid(barrier):
    options = {"shield": False, "starts": "box", "episodes": 100, "margin": 0.1, "condition": "discrete"}
    return [evaluate(SEGWAY, rival, **options)["filtered"] for rival in (barrier, EllipsoidCBF(SEGWAY))]


@pytest.mark.long
def test_the_neural_cbf_learns_which_of_the_segways_states_are_doomed(seed):
    learned, ellipsoid = beside_the_ellipsoid(NeuralCBF.train(SEGWAY, updates=1300, seed=seed))
    assert learned["leaks"] == 0
    assert learned["safe_set"] > 2 * ellipsoid["safe_set"]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "settings"), [(NeuralCBF, {}), (NonSaturatingCBF, {"smoothing": 0.3})])
def test_a_learned_barrier_saves_more_of_the_segways_starts_than_the_ellipsoid(method, settings, seed):
    learned, ellipsoid = beside_the_ellipsoid(method.train(SEGWAY, updates=3000, seed=seed, **settings))
    assert learned["leaks"] == 0
    assert learned["unsafe_fraction"] < ellipsoid["unsafe_fraction"]


def test_the_critic_climbs_to_the_riskiest_boundary_states(rng):
    from pncbf_gym import Barrier

    class Disc(Barrier):
        def evaluate(self, x):
            return (x**2).sum(axis=1, keepdims=True) - 2.25

    # On this circle the risk is 2 p v - 2 |v|.
    p, v = Critic(rng.uniform(-2, 2, (2000, 2)), rng).worst_boundary_states(Disc(DI))[0]
    angles = np.linspace(0, np.pi, 1000)
    assert 2 * p * v - 2 * abs(v) == pytest.approx((2.25 * np.sin(2 * angles) - 3 * np.sin(angles)).max(), abs=0.02)
    assert not len(Critic(rng.uniform(-1, 1, (2000, 2)), rng).worst_boundary_states(Disc(DI)))


def test_the_predictive_filter_needs_a_long_enough_plan():
    assert attacked(PredictiveFilter(DI, 25))["leaks"] == 0
    assert attacked(PredictiveFilter(DI, 3))["leaks"] > 10


def test_the_predictive_filter_is_minimal_and_follows_its_last_plan(monkeypatch):
    method = PredictiveFilter(DI, 25)
    safety = SafetyFilter(method, shield=False)
    assert safety([0, 0], 0.5)[1]["filter_status"] == "passed"
    action, info = safety([0.4, 1.0], 1.0)
    p, v = after = DI.step([0.4, 1.0], action)
    assert (info["filter_status"], p + v**2 / 2) == ("corrected", pytest.approx(0.985, abs=0.015))
    monkeypatch.setattr(method.planner, "improve", lambda x, plans, *rest: (np.ones_like(plans), np.ones(len(x))))
    action, info = safety(after, 1.0)
    assert (info["filter_status"], action[0]) == ("backup", pytest.approx(-1, abs=0.05))


def test_the_predictive_filter_keeps_its_plan_when_a_declared_error_moves_the_state(monkeypatch):
    method = PredictiveFilter(DI, 25)
    safety = SafetyFilter(method, shield=False, disturbance=0.1)
    action = safety([0.0, 0.5], 0.0)[0]
    monkeypatch.setattr(method.planner, "improve", lambda x, plans, *rest: (plans, np.ones(len(x))))
    assert safety(DI.step([0.0, 0.5], action) + 0.05, 0.0)[1]["filter_status"] == "backup"


def test_the_predictive_filter_never_takes_another_episodes_plan(monkeypatch):
    method = PredictiveFilter(DI, 25)
    safety, x = SafetyFilter(method, shield=False, disturbance=0.1), np.array([[0.0, 0.1], [0.02, -0.1]])
    plans = np.stack([np.full((25, 1), 0.25), np.full((25, 1), -0.5)])
    monkeypatch.setattr(method.planner, "improve", lambda x, *rest: (plans.copy(), -np.ones(len(x))))
    after = DI.step(x, safety(x, [0.0, 0.0])[0])
    monkeypatch.setattr(method.planner, "improve", lambda x, plans, *rest: (plans, -np.ones(len(x))))
    assert safety(after[::-1], [0.0, 0.0])[0].tolist() == [[0.25], [-0.5]]  # Each is now where the other was due.


def test_sum_of_squares_grows_a_set_inside_the_true_one(rng):
    p, v = (x := rng.uniform(-2.2, 2.2, (20_000, 2))).T
    truly = (p + np.maximum(v, 0) ** 2 / 2 <= 1) & (p - np.minimum(v, 0) ** 2 / 2 >= -1)
    ellipse, grown = SumOfSquaresCBF(DI, iterations=0), SumOfSquaresCBF(DI)
    assert truly[grown(x) <= 0].all()
    assert (grown(x) <= 0).sum() > 1.1 * (ellipse(x) <= 0).sum()
    assert attacked(grown, condition="discrete")["leaks"] == 0


@pytest.mark.parametrize(("name", "part"), [("Segway", "f"), ("TwoQuadcopters", "h"), ("F16", "f")])
def test_sum_of_squares_says_what_is_not_polynomial(name, part):
    with pytest.raises(ModelError, match=f"{name}'s {part} is not one"):
        SumOfSquaresCBF(built_in(name))


@pytest.mark.parametrize("method", BUILDERS)
def test_each_runs_in_the_vector_wrapper_on_every_system(method, system, env_id):
    envs = VectorSafetyFilterWrapper(gym.make_vec(env_id, 2), BUILDERS[method](system), shield=False, safe_starts=False)
    envs.reset(seed=0)
    for _ in range(3):
        info = envs.step(envs.action_space.high)[4]
    assert info["executed_action"] in envs.action_space
    assert np.isfinite(info["barrier_value"]).all()


@pytest.mark.parametrize("build", [*BUILDERS.values(), SumOfSquaresCBF])
def test_each_runs_in_the_single_wrapper_on_a_users_system(build):
    spring = System(
        "Spring",
        lambda x: np.array([x[1], -x[0] - 0.2 * x[0] ** 3]),
        lambda x: np.array([0.0, 1.0]),
        lambda x: x[0] ** 2 - 1,
        control_limits=(-1, 2),
        state_box=([-1, -2], [1, 2]),
        dt=0.05,
        episode_steps=60,
    )
    env = SafetyFilterWrapper(gym.make(register(spring)), build(spring), shield=False)
    env.reset(options={"state": [0, 0]})
    infos = [env.step([2.0])[4] for _ in range(40)]
    assert all(info["executed_action"] in env.action_space for info in infos)
    states, values = (np.array([info[key] for info in infos]) for key in ("state", "barrier_value"))
    np.testing.assert_allclose(states[1:], spring.step(states[:-1], [info["executed_action"] for info in infos[1:]]))
    if env.filter.barrier.differentiable:  # MPC's value is that of its own plan.
        np.testing.assert_allclose(values, env.filter.barrier(states), atol=1e-5)
    if not isinstance(env.filter.barrier, NeuralCBF | NonSaturatingCBF):  # Those have had three updates.
        assert 0.3 < states[:, 0].max() < 1.1  # With no filter it passes 2. MPC's short plan overshoots a little.


def test_the_search_is_recorded_and_its_choice_applied():
    tuned = tune("HOCBF", DI, starts=30)
    chosen = next(trial for trial in tuned.trials if tuned.chosen.items() <= trial.items())
    assert chosen["unsafe"] == min(trial["unsafe"] for trial in tuned.trials) < max(t["unsafe"] for t in tuned.trials)
    assert (tuned.barrier.alpha, tuned.barrier.margin) == (chosen["alpha"], chosen["margin"])


def test_an_lqrs_ellipsoid_holds_the_segway_from_all_that_it_certifies():
    options = {"shield": False, "starts": "safe", "episodes": 50, "margin": 0.05}
    results = evaluate(SEGWAY, EllipsoidCBF(SEGWAY), **options)
    assert (results["unfiltered"]["unsafe_fraction"], results["filtered"]["unsafe_fraction"]) == (1, 0)
