"""A barrier that is trained on a robot ends a plan deep inside V, or else as the filter with no training does."""

from dataclasses import replace

import numpy as np
import pytest
from carts import Cart, drive, model_of, wall
from simulation.helpers import assert_stops_at_the_wall, declared

from pncbf_gym import NeuralBarrier, SafetyFilter, SafetyFilterWrapper, load_barrier, train
from pncbf_gym.barriers.file import UNTRUSTED
from pncbf_gym.barriers.network import Network
from pncbf_gym.barriers.neural import revised
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.models.reframing import for_training
from pncbf_gym.plans.plan import DEEP_INSIDE, SETTLED, STEADY
from pncbf_gym.training.calibration import calibrate
from pncbf_gym.training.context import Context
from pncbf_gym.training.improvers.by_search import BY_SEARCH
from pncbf_gym.training.run import untrained
from pncbf_gym.training.settings import Settings
from pncbf_gym.training.trial import trial

MIDDLE = np.array([[0.0, 0.05]])


@pytest.fixture(scope="module")
def cart():
    return for_training(declared(wall, horizon=20))


@pytest.fixture
def context(cart, seed):
    settings = Settings.for_system(cart, hostile_episodes=8, value_steps=1000)
    return Context(cart, None, settings, "cpu", np.random.default_rng(seed))


@pytest.fixture
def rosy(context):
    """Its backup policy coasts, and its V says that no limit will ever come nearer."""
    system = context.system
    value = Network([(np.zeros((system.n_h, system.n_features)), np.full(system.n_h, -20.0))], "relu")
    coasting = Network([(np.zeros((1, system.n_features)), np.zeros(1))], "relu")
    return NeuralBarrier(replace(untrained(context), value=value, backup=coasting), system)


def plan_from(barrier, x):
    return SafetyFilter(barrier).core.assess(Request(x, x, x))[2]


def test_calibration_keeps_a_rosy_value_from_ending_any_plan_that_would_fail(context, rosy):
    # With no force the cart coasts for half its speed. So all of these reach the wall, some only after many steps.
    place, beyond = np.meshgrid(np.linspace(-0.25, 0.2, 20), np.linspace(0.001, 0.05, 20))
    doomed = np.column_stack([place.ravel(), 2 * (0.3 + beyond - place).ravel()])
    assert SafetyFilter(revised(rosy, deep_steps=3, depth=0.25)).in_safe_set(doomed).any()
    barrier = calibrate(context, rosy, None, tunes=False)[0]
    assert not SafetyFilter(barrier).in_safe_set(doomed).any()
    assert plan_from(barrier, MIDDLE).ending == DEEP_INSIDE


def test_where_v_is_not_trusted_a_plan_must_settle(rosy):
    assert plan_from(rosy, MIDDLE).ending == STEADY
    assert plan_from(revised(rosy, deep_steps=3, depth=UNTRUSTED), MIDDLE).ending == SETTLED


def test_going_on_from_a_barrier_that_ends_plans_on_the_trend_keeps_that_rule(context, rosy):
    assert calibrate(context, rosy, rosy, tunes=False)[0].record.deep_steps == 0
    assert calibrate(context, rosy, revised(rosy, deep_steps=3), tunes=False)[0].record.deep_steps > 0


def test_v_ends_no_plan_early_in_an_env_whose_model_has_changed(rosy):
    barrier = revised(rosy, deep_steps=3, depth=0.25)
    icy = Cart()
    icy.model.dof_damping[:] = 0.4
    assert model_of().dof_damping[0] == 2
    places, _ = drive(SafetyFilterWrapper(icy, barrier), steps=60, action=0.1)
    assert 0.1 < places.max() <= 0.3


def test_the_file_keeps_the_deep_steps(rosy, tmp_path):
    revised(rosy, deep_steps=6, depth=0.25).save(tmp_path / "cart")
    assert plan_from(load_barrier(tmp_path / "cart", declared(wall, horizon=20)), MIDDLE).steps == 6


def test_the_trial_says_when_no_training_would_do_better(context, rosy):
    verdict = trial(context, BY_SEARCH, revised(rosy, deep_steps=3, depth=UNTRUSTED), [])
    assert verdict.safe_set < verdict.untrained["safe_set"]
    assert "certifies fewer states than one with no training" in verdict.problems[-1]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The filter for")
def test_training_begins_from_the_brake_and_its_filter_holds(cart, quick):
    rounds = []
    settings = quick | {"hostile_episodes": 8, "polish_rounds": 0, "value_steps": 20_000, "updates": 300}
    barrier = train(cart, on_round=rounds.append, **settings)
    assert rounds[0].backup([0.0, 0.6]) < -0.8
    assert rounds[0].backup([0.0, -0.6]) > 0.8
    assert barrier.record.deep_steps > 0
    assert_stops_at_the_wall(SafetyFilterWrapper(Cart(), barrier))
