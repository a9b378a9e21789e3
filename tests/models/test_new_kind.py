"""A new kind of model is one subclass of `Model`, and all else works with it."""

import gymnasium as gym
import pytest

from pncbf_gym import SafetyFilterWrapper, System, evaluate, load_barrier, register, train
from pncbf_gym.models.model import Model


class Ratchet(Model):
    """A cart in discrete time whose speed is capped, with no f and no g."""

    def step(self, x, u):
        speed = x[1] + self.dt * u[0]
        speed = (abs(speed + 1) - abs(speed - 1)) / 2
        return [x[0] + self.dt * speed, speed]


class RoughRatchet(Ratchet):
    smooth = False


@pytest.mark.filterwarnings("ignore:The filter for")
@pytest.mark.parametrize("kind", [Ratchet, RoughRatchet])
@pytest.mark.long
def test_it_trains_saves_filters_and_is_evaluated(kind, quick, tmp_path):
    options = {"control_limits": (-1, 1), "state_box": ([-1, -1], [1, 1]), "dt": 0.1, "horizon": 30}
    system = System(
        kind.__name__, None, None, lambda x: (x[0] - 1, -x[0] - 1), episode_steps=60, _model=kind, **options
    )
    assert system.g([0, 0]).ravel() == pytest.approx([0.1, 1])
    barrier = train(system, output=tmp_path / "b", search_steps=30_000, value_steps=30_000, **quick)
    assert barrier.report["rounds"][-2]["kind"] == ("polish" if kind.smooth else "search")
    env = SafetyFilterWrapper(gym.make(register(system)), load_barrier(tmp_path / "b", system))
    env.reset(seed=0)
    assert 0.7 < max(env.step([1.0])[4]["state"][0] for _ in range(50)) <= 1
    assert [row["unsafe_fraction"] > 0 for row in evaluate(system, barrier, episodes=30).values()] == [True, False]
