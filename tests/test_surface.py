"""All that was released is still there. Run this file as a program to print the surface of a release."""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import pncbf_gym
from pncbf_gym.cli import _parser
from pncbf_gym.training.settings import Settings

RELEASES = sorted((Path(__file__).parent / "data").glob("surface_*.json"))


def parameters(name, function):
    """A line for each parameter, with its place if it can be passed by place, and its default."""
    for place, item in enumerate(inspect.signature(function).parameters.values()):
        default = "required" if item.default is item.empty else repr(item.default)
        yield f"{name}({item.name}, {place if item.kind is item.POSITIONAL_OR_KEYWORD else item.kind.name}, {default})"


def members(name, kind):
    own = {key for base in kind.__mro__ if base.__module__.startswith("pncbf_gym") for key in vars(base)}
    for key in own:
        if not key.startswith("_") or key in ("__init__", "__call__"):
            yield f"{name}.{key}"
            if inspect.isfunction(member := getattr(kind, key)) or inspect.ismethod(member):
                yield from parameters(f"{name}.{key}", member)


def surface():
    for module in map(
        importlib.import_module, ("pncbf_gym", "pncbf_gym.limits", "pncbf_gym.sb3", "pncbf_gym.baselines")
    ):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            yield name
            if not inspect.ismodule(value):
                yield from (members if inspect.isclass(value) else parameters)(name, value)
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        yield from (f"pncbf-gym {command} {flag}" for action in parser._actions for flag in action.option_strings)
    yield from (f"setting {item.name}" for item in dataclasses.fields(Settings))
    yield from (f"env {key}" for key in gym.registry if key.startswith("pncbf_gym/"))

    env_id = "pncbf_gym/DoubleIntegrator-v0"
    single, vector = (
        pncbf_gym.SafetyFilterWrapper(gym.make(env_id)),
        pncbf_gym.VectorSafetyFilterWrapper(gym.make_vec(env_id)),
    )
    for name, env in (("single", single), ("vector", vector)):
        yield from (f"{name} reset info {key}" for key in env.reset(seed=0)[1])
        yield from (f"{name} step info {key}" for key in env.step(np.zeros(env.action_space.shape, np.float32))[4])
        yield from members(f"{name} env", type(env.unwrapped))
    safety = single.filter
    yield from (f"filter info {key}" for key in safety([0, 0], 0)[1])
    yield from members("backup", type(safety.barrier.backup))
    for name, value in (("filter", safety), ("system", safety.system), ("barrier", safety.barrier)):
        yield from (f"{name}.{key}" for key in vars(value) if key[0] != "_" and key != "table")
    yield from (f"report {key}" for key in (*safety.barrier.report, *safety.barrier.report["rounds"][-1]))
    yield from (f"evaluate {key}" for key in pncbf_gym.evaluate(env_id, episodes=2, steps=2)["filtered"])
    report = pncbf_gym.verify(env_id, episodes=2, samples=20, generations=1, progress=False)
    yield from (
        f"verify {key} {inner}" for key, part in report.items() for inner in (part if isinstance(part, dict) else [""])
    )


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_gone_or_changed(release):
    assert set(json.loads(release.read_text())) - set(surface()) == set()


if __name__ == "__main__":
    print(json.dumps(sorted(set(surface())), indent=0))
