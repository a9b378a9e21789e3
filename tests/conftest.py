import os

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import settings

from pncbf_gym.systems.catalogue import BUILT_IN, built_in

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="for every test that trains, and for the rng fixture")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "seed" in item.fixturenames:
            item.add_marker("trains")


@pytest.fixture(scope="session")
def seed(pytestconfig):
    """A test that trains takes this, itself or through another fixture, and `make test-seeds` then runs it."""
    return pytestconfig.getoption("seed")


@pytest.fixture
def rng(pytestconfig):
    return np.random.default_rng(pytestconfig.getoption("seed"))


@pytest.fixture(params=list(BUILT_IN))
def system(request):
    return built_in(request.param)


@pytest.fixture
def env_id(system):
    return f"pncbf_gym/{system.name}-v0"


@pytest.fixture(scope="session")
def tiny(seed):
    """Settings that run every part of training in a second or two, to a poor barrier."""
    return {
        "hidden": (16,),
        "backup_hidden": (16,),
        "iteration_rounds": 1,
        "polish_rounds": 1,
        "episodes": 48,
        "labels": 500,
        "updates": 30,
        "final_updates": 60,
        "polish_steps": 5,
        "hostile_episodes": 12,
        "batch_size": 64,
        "progress": False,
        "seed": seed,
    }


@pytest.fixture(scope="session")
def quick(seed):
    """Settings that give a small system a fair barrier in a few seconds."""
    settings = {"iteration_rounds": 0, "polish_rounds": 1, "polish_steps": 64, "episodes": 300, "labels": 3000}
    return settings | {
        "updates": 100,
        "final_updates": 400,
        "hostile_episodes": 48,
        "batch_size": 256,
        "progress": False,
        "seed": seed,
    }
