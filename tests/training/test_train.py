import gymnasium as gym
import numpy as np
import pytest
import torch

from pncbf_gym import InputError, load_barrier, train
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.network import Network
from pncbf_gym.barriers.neural import revised
from pncbf_gym.baselines import NeuralCBF, NonSaturatingCBF
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.systems.catalogue import built_in
from pncbf_gym.training.fitting import ValueFit
from pncbf_gym.training.learner import random_network

DI = "pncbf_gym/DoubleIntegrator-v0"
pytestmark = pytest.mark.filterwarnings("ignore::pncbf_gym.PncbfWarning")


def weights(barrier):
    return barrier.record.value.packed.tobytes() + barrier.record.backup.packed.tobytes()


@pytest.mark.long
def test_a_seed_reproduces_the_barrier(tiny):
    other = tiny | {"seed": tiny["seed"] + 1}
    assert weights(train(DI, **tiny)) == weights(train(DI, **tiny)) != weights(train(DI, **other))


@pytest.mark.long
def test_policy_iteration_alone_reaches_the_true_safe_set(seed):
    barrier = train(DI, seed=seed, progress=False, polish_rounds=0, final_updates=300, hostile_episodes=30)
    unsafe = [metrics["unsafe_fraction"] for metrics in barrier.report["rounds"]]
    assert unsafe[0] > 0.45
    assert unsafe[2] < 1 / 3 + 0.02  # A third of the box lies outside the largest invariant set.


@pytest.mark.long
def test_the_value_of_a_given_policy_is_learned(seed, rng):
    def spring(x):  # It returns to one place. Without that, the backup's smallest error would drift into a wall.
        return np.clip(-0.5 * x[..., :1] - 0.8 * x[..., 1:], -1, 1)

    x = start = rng.uniform([-0.9, -1.2], [0.9, 1.2], (400, 2))
    furthest = abs(x[:, 0])
    for _ in range(200):
        x = x + np.hstack([0.1 * x[:, 1:] + 0.005 * spring(x), 0.1 * spring(x)])
        furthest = np.maximum(furthest, abs(x[:, 0]))
    value, now = np.arcsinh(2 * (furthest - 1)), np.arcsinh(2 * (abs(start[:, 0]) - 1))
    telling = (value > now + 0.3) & (value < 0.5)  # Where h alone, or an untrained network, is far off.
    assert telling.sum() > 40

    seen, rounds_off = [], {"iteration_rounds": 0, "polish_rounds": 0, "final_updates": 1000, "hostile_episodes": 6}
    train(DI, policy=spring, seed=seed, updates=1200, progress=False, on_round=seen.append, **rounds_off)
    assert len(seen) == 2
    for barrier in seen:
        np.testing.assert_allclose(barrier(start[telling]), value[telling], atol=0.1)


@pytest.mark.long
def test_an_interrupted_run_resumes_to_the_same_barrier(tiny, tmp_path, capsys):
    def interrupt(barrier):
        if len(barrier.report["rounds"]) == 3:
            raise KeyboardInterrupt

    output, checkpoint = tmp_path / "b", tmp_path / "b.checkpoint"
    with pytest.raises(KeyboardInterrupt):
        train(DI, output=output, on_round=interrupt, **tiny)
    assert len(load_barrier(checkpoint).report["rounds"]) == 3
    with pytest.raises(InputError, match="differs in its seed"):
        train(DI, output=output, **tiny | {"seed": tiny["seed"] + 1})
    train(DI, output=output, **tiny | {"progress": True})
    assert [line.split()[:2] for line in capsys.readouterr().err.splitlines()[:2]] == [
        ["Resuming", "after"],
        ["Round", "4/4"],
    ]
    assert weights(load_barrier(output)) == weights(train(DI, **tiny))
    assert not checkpoint.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"output": "no/such/folder/b"}, "does not exist"),
        ({"output": "."}, "is a folder"),
        ({"device": "abacus"}, 'device="cpu"'),
        ({"epochs": 3}, "Unknown training setting 'epochs'.*updates"),
        ({"hidden": 64}, "widths"),
        ({"disturbance": 1.5}, "below 1"),
        ({"policy": 3}, "function of the state"),
        ({"env": "pncbf_gym/Segwya-v0"}, "Did you mean pncbf_gym/Segway-v0"),
    ],
)
def test_bad_arguments_are_refused_before_any_round(monkeypatch, arguments, message):
    monkeypatch.setattr("pncbf_gym.training.run.run_round", lambda *args: pytest.fail("training started"))
    with pytest.raises(InputError, match=message):
        train(**{"env": DI} | arguments)


def test_it_collects_through_the_vector_env_that_it_is_given(tiny):
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(DI, 16, "sync", max_episode_steps=30))
    train(envs, **tiny)
    assert len(envs.length_queue) > 0


def test_the_papers_network_is_an_option(tiny):
    value = train(DI, **tiny | {"hidden": (256, 256, 256), "activation": "tanh"}).record.value
    assert (value.sizes, value.activation) == ([2, 256, 256, 256, 2], "tanh")


def test_failures_become_data(tiny, monkeypatch):
    labelled, real = [], ValueFit.learn
    monkeypatch.setattr(
        ValueFit, "learn", lambda self, labels, share: labelled.append(labels.x) or real(self, labels, share)
    )
    train(DI, initial="DoubleIntegrator", failures=[[-0.9, 7.0]], **tiny)
    assert (np.linalg.norm(np.concatenate(labelled) - [-0.9, 7.0], axis=1) < 0.1).any()


@pytest.mark.long
def test_a_robust_value_allows_for_the_disturbance(seed):
    barrier = train(
        DI, seed=seed, initial="DoubleIntegrator", disturbance=0.4, polish_rounds=0, hostile_episodes=30, progress=False
    )
    # Braking from 1 m/s takes 0.5 m, and 0.83 m against the disturbance.
    assert barrier([0.3, 1.0]) == pytest.approx(np.arcsinh(2 * 0.133), abs=0.05)


@pytest.mark.long
def test_the_result_does_not_depend_on_the_cores(tiny, monkeypatch):
    barriers = []
    for cores in "12":
        monkeypatch.setenv("PNCBF_GYM_THREADS", cores)
        barriers.append(weights(train(DI, **tiny | {"labels": 3000})))
    assert barriers[0] == barriers[1]


def test_a_round_that_makes_things_worse_is_undone_and_is_the_last_of_its_kind(tiny, monkeypatch):
    def spoil(rate, context, barrier):
        return BackupPolicy(barrier.system, random_network(context.rng, barrier.backup.network.sizes, "relu", 2.0))

    monkeypatch.setattr("pncbf_gym.training.improvers.by_gradients.polish", spoil)
    barrier = train(DI, initial="DoubleIntegrator", **tiny | {"polish_rounds": 5})
    assert [(r["kind"], r.get("improved")) for r in barrier.report["rounds"]] == [("polish", False), ("refine", None)]
    np.testing.assert_array_equal(barrier.backup([0.1, 0.2]), load_barrier("DoubleIntegrator").backup([0.1, 0.2]))


@pytest.mark.parametrize(("creep", "kept"), [(0.0, True), (0.015, False)])
@pytest.mark.long
def test_a_policy_that_saves_more_at_first_is_undone_if_it_drifts_into_a_limit(tiny, monkeypatch, creep, kept):
    def linear(gains, bias):
        return Network([(np.array([gains]), np.array([bias]))], "relu")

    def brake(rate, context, barrier):  # To a speed of `creep`, at which a wall is ten horizons away.
        return BackupPolicy(barrier.system, linear([0.0, -8.0], 8 * creep))

    monkeypatch.setattr("pncbf_gym.training.improvers.by_gradients.polish", brake)
    gentle = revised(load_barrier("DoubleIntegrator"), backup=linear([-0.2, -0.4], 0.0))
    barrier = train(DI, initial=gentle, **tiny | {"episodes": 600})
    assert barrier.report["rounds"][0]["improved"] == kept
    assert barrier.backup.roll_out(np.zeros((1, 2)), after_steps(barrier.system, 2000)).worst < 0


@pytest.mark.long
def test_torchs_default_dtype_does_not_matter(tiny):
    expected = weights(train(DI, **tiny))
    torch.set_default_dtype(torch.float64)
    try:
        assert weights(train(DI, **tiny)) == expected
        assert train(DI, device="cpu:0", **tiny)([0, 0]) < 0
        for baseline in (NeuralCBF, NonSaturatingCBF):
            assert np.isfinite(baseline.train(built_in("DoubleIntegrator"), updates=3)([0, 0]))
    finally:
        torch.set_default_dtype(torch.float32)
