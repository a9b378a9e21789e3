"""On an exact model with cheap steps, a poor backup policy or a poor value costs freedom, and never a limit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from pncbf_gym import NeuralBarrier, SafetyFilter, System, train
from pncbf_gym.barriers.network import Network
from pncbf_gym.episodes.on_model import run_episodes

pytestmark = pytest.mark.filterwarnings("ignore:The filter for")


def wall(x):
    return x[0] - 5


# f, g, h and the half-widths of the box. Most have a side on which nothing bounds a run-up.
SYSTEMS = {
    "cart": (lambda x: (x[1], 0), lambda x: (0, 1), wall, [5, 3]),
    "corridor": (lambda x: (x[1], 0), lambda x: (0, 1), lambda x: (wall(x), -x[0] - 5), [5, 3]),
    "slope": (lambda x: (x[1], 0.4 - 0.02 * x[1]), lambda x: (0, 1), wall, [5, 3]),
    "lag": (lambda x: (x[1], x[2], -2 * x[2]), lambda x: (0, 0, 2), wall, [5, 3, 1]),
    "spring": (lambda x: (x[1], -x[0]), lambda x: (0, 0.3), lambda x: x[0] - 2, [2, 2]),
}


@pytest.fixture(scope="module")
def thinly_trained(tiny):
    @cache
    def barrier(name, polish_steps):
        *functions, box = SYSTEMS[name]
        options = {"control_limits": (-1, 1), "state_box": (-np.array(box), box), "dt": 0.1}
        system = System(name, *functions, horizon=30, episode_steps=30, **options)
        return train(system, **tiny | {"iteration_rounds": 0, "polish_steps": polish_steps, "hostile_episodes": 6})

    return barrier


@settings(max_examples=20, phases=[Phase.generate])
@given(
    name=st.sampled_from(list(SYSTEMS)),
    polish_steps=st.sampled_from([5, 60]),
    rosy=st.booleans(),
    run_ups=st.lists(st.tuples(st.sampled_from([-1.0, -0.4, 1.0]), st.integers(0, 400)), min_size=4, max_size=4),
)
@pytest.mark.long
def test_no_run_up_breaks_a_limit(thinly_trained, seed, name, polish_steps, rosy, run_ups):
    barrier = thinly_trained(name, polish_steps)
    system = barrier.system
    if rosy:  # V = h, and a file that says to trust it.
        blind = Network([(np.zeros((system.n_h, system.n_features)), np.full(system.n_h, -20.0))], "relu")
        barrier = NeuralBarrier(replace(barrier.record, value=blind, depth=0.25), system)
    safety, x = SafetyFilter(barrier), system.sample(np.random.default_rng(seed), 100)
    starts = x[safety.in_safe_set(x)][:4]
    assume(len(starts) == 4)
    first, turn = np.array(run_ups).T[:, :, None]
    outcome = run_episodes(system, safety, lambda x, step: np.where(step < turn, first, 1.0), starts, steps=1100)
    assert not outcome.violated.any()
