"""A saved barrier beside limits that have changed, or that have come to mean something else."""

import json
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from carts import Cart, drive

from pncbf_gym import BarrierError, PncbfWarning, SafetyFilter, SafetyFilterWrapper, System, limits, load_barrier
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.barriers.loading import read_barrier
from pncbf_gym.barriers.network import Network
from pncbf_gym.barriers.neural import revised
from pncbf_gym.plans.plan import DEEP_INSIDE

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
DATA = Path(__file__).parents[1] / "data"
OLD = DATA / "format_4_limits.safetensors"
NEW = DATA / "format_5_limits.safetensors"
TRAIN_AGAIN = r"(?s)Clearance\(.*certifies nothing.*Train it again:\s+barrier = pncbf_gym.train\(system"


def cart_system(zone=0.45, env=None):
    h = [limits.Clearance("cart", limits.Sphere([zone, 0, 1], 0.1)), lambda x, info: -info.site("tip")[0] - 0.3]
    return System.from_env(env or Cart(), h, horizon=20, episode_steps=40)


@pytest.fixture(scope="module")
def cart():
    return cart_system()


@pytest.fixture(scope="module")
def old(cart):
    with pytest.warns(PncbfWarning, match=TRAIN_AGAIN):
        return load_barrier(OLD, cart)


@pytest.fixture(scope="module")
def new(cart):
    return load_barrier(NEW, cart)


def with_constant_value(barrier, output):
    """Return the barrier with a V that calls every state safe, or every state lost."""
    system = barrier.system
    layer = np.zeros((system.n_h, system.n_features)), np.full(system.n_h, output)
    return revised(barrier, value=Network([layer], "relu", barrier.record.value.bounds))


def plans_of(barrier, **options):
    x = barrier.system.sample_start(np.random.default_rng(0), 8)
    return barrier.backup.roll_out(x, barrier.terminal_set, **options)


@pytest.mark.parametrize(("name", "path"), [("old", OLD), ("new", NEW)])
def test_the_file_opens_whole(request, name, path):
    barrier = request.getfixturevalue(name)
    expected = json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(barrier.values(expected["states"]), expected["values"], atol=1e-5)
    np.testing.assert_allclose(barrier.backup(expected["states"]), expected["backup"], atol=1e-5)


def test_an_outdated_value_ends_no_plan(old, new):
    assert (plans_of(with_constant_value(new, -20.0)).ending == DEEP_INSIDE).any()
    assert (plans_of(with_constant_value(old, -20.0)).ending != DEEP_INSIDE).all()


def test_an_outdated_value_gives_up_no_plan(old, new):
    def steps(barrier, patience):
        return plans_of(with_constant_value(barrier, 20.0), patience=np.full(8, patience)).steps

    assert (steps(new, 0) < steps(new, 10**9)).all()
    np.testing.assert_array_equal(steps(old, 0), steps(old, 10**9))


def test_an_outdated_value_never_acts_without_the_shield(old, new):
    assert not SafetyFilter(new, shield=False).core.shield
    with pytest.raises(BarrierError, match=r"cannot act alone.*Leave the shield on"):
        SafetyFilter(old, shield=False)


def test_its_backup_policy_still_keeps_the_limits(old):
    env = SafetyFilterWrapper(Cart(), old)
    places, infos = drive(env, 25)
    assert 0.2 < places.max() <= 0.3
    assert infos[-1]["episode_violations"] == 0


def test_it_stays_outdated_when_it_is_saved_again(old, cart, tmp_path):
    old.save(tmp_path / "again")
    with pytest.warns(PncbfWarning, match=TRAIN_AGAIN):
        load_barrier(tmp_path / "again", cart)


def test_no_training_resumes_from_an_outdated_checkpoint(old, new):
    assert "measured otherwise" in old.record.identity.difference(old.system)
    assert new.record.identity.difference(new.system) is None


def test_a_new_file_records_each_definition(new):
    clearance, site = new.record.identity.definitions
    assert clearance == new.system.model.limits[0].definition()
    assert site == "info.site('tip')"


def test_a_zone_that_has_moved_is_a_change_of_h():
    with pytest.raises(BarrierError, match=r"h has changed.*Sphere\(\[0.45,.*now has.*Sphere\(\[0.451,"):
        load_barrier(NEW, cart_system(zone=0.451))


def test_so_is_one_that_has_moved_in_the_model():
    def system_with(place):
        env = Cart(world=f'<geom name="zone" size="0.1" pos="{place} 0 1" contype="0" conaffinity="0"/>')
        return System.from_env(env, lambda x, info: x[0] - info.geom("zone")[0])

    identity = Identity.of(system_with(0.45))
    with pytest.raises(BarrierError, match="h has changed since: it reads another value of 'geom zone 0'"):
        identity.require_match(system_with(0.44))


def test_other_dynamics_are_still_called_that(new):
    with pytest.raises(BarrierError, match="other dynamics"):
        load_barrier(NEW, cart_system(env=Cart(motor='forcerange="-0.3 0.3"')))


def test_an_old_file_is_trusted_where_h_has_nothing_measured():
    system = System.from_env(gym.make("pncbf_gym/HopperVelocity-v0"))
    barrier = load_barrier("HopperVelocity", system)
    assert barrier.record.identity.definitions is None
    assert system.model.reports
    assert barrier.terminal_set.values != 0


def test_definitions_that_are_no_text_are_refused(new, tmp_path):
    revised(new, identity=replace(new.record.identity, definitions=[1])).save(tmp_path / "wrong")
    with pytest.raises(BarrierError, match="definitions of the limits are malformed"):
        read_barrier(tmp_path / "wrong")
