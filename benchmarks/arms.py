"""Arms and walkers behind a filter that has had no training.

    python benchmarks/arms.py [tasks] [hostile] [chunks] [zones] [borrowed] [training] [--share 0.2]

The first three need Meta-World, and `zones` robosuite, as `make test-simulators` installs them. It takes about an
hour of one core. Writes arms_PART.md. Repeat it to resume.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import gymnasium as gym
import meta_world
import numpy as np
from jobs import parse_parts, parser_for, write_tables
from meta_world import Episode, Scene

from pncbf_gym import BarrierError, SafetyFilterWrapper, limits, load_barrier
from pncbf_gym.arrays import Array
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.limits.gauge import AFTER_FRAME, Gauge
from pncbf_gym.simulation.private_env import PrivateEnv
from pncbf_gym.simulation.snapshot import Snapshot

Row = dict[str, Any]
# The filter was developed on other tasks: reach, pick-place, push, door-open, drawer-close, drawer-open, faucet-open,
# basketball and button-press-wall. Its chunks were also developed on button-press, with seeds below 400.
TASKS = ("reach-wall-v3", "button-press-v3", "window-open-v3", "peg-insert-side-v3", "shelf-place-v3")
# Each with the backup policy that it borrows when it is not trained. No simple one holds a hopper.
_WITH_BARRIERS = {
    "pncbf_gym/Segway-v0": None,
    "pncbf_gym/TwoQuadcopters-v0": None,
    "CartPole-v1": None,
    "Hopper-v5": "Hopper-v5",
}
_FIRST_SEED, _EPISODES, _CHUNK = 300, 20, 16
_FEW = 2  # So many episodes of each task are also run behind a filter that only stops.
_FAR = np.array([0.6, 0.9, 0.7])


def scenes(task: str, count: int, seed: int) -> list[Scene]:
    return list(islice(meta_world.scenes(task, seed), count))


def _filtered(scene: Scene) -> SafetyFilterWrapper:
    return SafetyFilterWrapper(meta_world.make(scene.task, scene.seed), h=scene.h)


def _only_stopping(env: SafetyFilterWrapper) -> SafetyFilterWrapper:
    """The same shield and backup policy with no QP. It can still slow an action down."""
    other = SafetyFilterWrapper(env.env, env.filter.barrier)
    other.filter.core.offers[:] = None, None
    return other


def _step_time(episodes: list[Episode]) -> float:
    return sum(each.seconds for each in episodes) / sum(each.steps for each in episodes)


def _changed(episodes: list[Episode]) -> str:
    return f"{sum(each.changed for each in episodes) / sum(each.steps for each in episodes):.0%}"


def _counts(episodes: list[Episode]) -> str:
    return f"{sum(each.done for each in episodes)} / {sum(each.nearest < 0 for each in episodes)}"


def _jumps(commands: list[Array]) -> str:
    """Return the largest and the mean change of any control from one step to the next, in some episodes."""
    jumps = np.concatenate([np.abs(np.diff(each, axis=0)).max(axis=1) for each in commands])
    return f"{jumps.max():.2f} / {jumps.mean():.3f}"


def tasks(found: list[Scene]) -> Row:
    runs: dict[str, list[Episode]] = {"no filter": [], "only stops": [], "filter": []}
    for number, scene in enumerate(found):
        env = _filtered(scene)
        agent = meta_world.expert(scene.task)
        runs["no filter"].append(meta_world.run(env.env, scene, agent))
        runs["filter"].append(meta_world.run(env, scene, agent))
        if number < _FEW:
            runs["only stops"].append(meta_world.run(_only_stopping(env), scene, agent))
    far = found[0]._replace(centre=_FAR)
    clear = meta_world.run(_filtered(far), far, meta_world.expert(far.task))
    return {
        "task": found[0].task,
        **{f"{name}: done / hit": _counts(episodes) for name, episodes in runs.items()},
        "changed": _changed(runs["filter"]),
        **{f"jumps, {name}": _jumps([each.commands for each in runs[name]]) for name in ("no filter", "filter")},
        "step / the env's": round(_step_time(runs["filter"]) / _step_time(runs["no filter"])),
        "ball far off: actions changed": clear.changed,
    }


def bang_bang(space: Any, seed: int) -> Callable[[Any], Array]:
    """Every control at a limit, held for a while."""
    rng = np.random.default_rng(seed)

    def actions() -> Iterator[Array]:
        low, high = (space.low, space.high) if space.shape else (0, space.n - 1)
        while True:
            yield from [np.where(rng.random(space.shape) < 0.5, low, high)[()]] * rng.choice([1, 5, 20, 50])

    return lambda observation, source=actions(): next(source)  # type: ignore[misc]  # noqa: B008


def _ramming(scene: Scene) -> Callable[[Array], Array]:
    """At the ball at full speed, with a run-up now and then."""
    signs = iter(np.resize([1.0] * 45 + [-1.0] * 15, 500))
    return lambda seen: np.append(np.clip(next(signs) * 50 * (scene.centre - seen[:3]), -1, 1), 0.0)


def hostile(found: list[Scene]) -> Row:
    runs: dict[str, list[Episode]] = {"no filter": [], "filter": []}
    for scene in found:
        env = _filtered(scene)
        for episodes, used in zip(runs.values(), (env.env, env), strict=True):
            agents = _ramming(scene), bang_bang(env.action_space, scene.seed)
            episodes += [meta_world.run(used, scene, agent, 150, until_done=False) for agent in agents]
    return {
        "task": found[0].task,
        "episodes": len(runs["filter"]),
        **{f"hit, {name}": sum(each.nearest < 0 for each in episodes) for name, episodes in runs.items()},
        "nearest, mm": round(1e3 * min(each.nearest for each in runs["filter"]), 1),
        "changed": _changed(runs["filter"]),
    }


class _InChunks:
    """The expert's next actions on a copy of the env, filtered at once. It keeps the time of the safe chunks."""

    def __init__(self, env: SafetyFilterWrapper, task: str) -> None:
        self._env, self._expert, self._waiting = env, meta_world.expert(task), list[Array]()
        self.safe_seconds, self.safe_steps = 0.0, 0

    def __call__(self, observation: Array) -> Array:
        if not self._waiting:
            copy, chunk, truncated = PrivateEnv(Snapshot(self._env.env)), list[Array](), False
            while len(chunk) < _CHUNK and not truncated:
                chunk.append(self._expert(observation))
                observation, _, _, truncated, _ = copy.step(chunk[-1])
            began = time.process_time()
            actions, info = self._env.filter_chunk(np.array(chunk))
            self._waiting, self._is_safe = list(actions), not info["intervened"].any()
            self.safe_seconds += self._is_safe * (time.process_time() - began)
            self.safe_steps += self._is_safe * len(chunk)
        return self._waiting.pop(0)


def _in_chunks(found: list[Scene]) -> tuple[list[Episode], float]:
    """The episodes, and the time of a step in a safe chunk over the env's."""
    bare, episodes, seconds, steps = [], [], 0.0, 0
    for scene in found:
        env = _filtered(scene)
        bare.append(meta_world.run(env.env, scene, meta_world.expert(scene.task)))
        episodes.append(meta_world.run(env, scene, agent := _InChunks(env, scene.task)))
        seconds, steps = seconds + agent.safe_seconds, steps + agent.safe_steps
    return episodes, round((seconds / steps + _step_time(episodes)) / _step_time(bare), 1) if steps else math.nan


def chunks(found: list[Scene]) -> Row:
    episodes, ratio = _in_chunks(found)
    jumps = _jumps([each.commands for each in episodes])
    return {"task": found[0].task, "done / hit": _counts(episodes), "jumps": jumps, "safe step / the env's": ratio}


def robosuite_lift() -> Any:
    import robosuite
    from robosuite.wrappers import GymWrapper

    return GymWrapper(robosuite.make("Lift", "Panda", has_offscreen_renderer=False, use_camera_obs=False))


ZONES: dict[str, tuple[Callable[[], Any], Any]] = {
    "Reacher-v5": (lambda: gym.make("Reacher-v5"), limits.Clearance("body0", limits.Sphere([0, 0.16, 0.01], 0.04))),
    "Pusher-v5": (
        lambda: gym.make("Pusher-v5"),
        limits.Clearance("r_shoulder_pan_link", limits.Box([0.3, -0.3, -0.4], [0.8, 0.1, 0.2])),
    ),
    "robosuite Lift": (robosuite_lift, limits.Clearance("robot0_link1", limits.Box([-0.3, 0.2, 0.8], [0.3, 0.5, 1.4]))),
}


def smooth(space: Any, seed: int) -> Callable[[Any], Array]:
    """Return an agent whose actions wander over the whole range, by about a tenth of it in a step."""
    rng = np.random.default_rng(seed)
    level = np.zeros(space.shape)

    def act(observation: Any) -> Array:
        level[:] = 0.95 * level + 0.2 * rng.normal(size=space.shape)
        return np.asarray(space.low + (space.high - space.low) * (1 + level.clip(-1, 1)) / 2, space.dtype)

    return act


def _attack(env: Any, broken: Callable[[Any], bool], count: int, steps: int, make: Any = bang_bang) -> Row:
    """Run episodes of the agents that `make` returns. `broken` judges a step's result."""
    totals = np.zeros(5)
    commands: list[Any] = []
    for seed in range(_FIRST_SEED, _FIRST_SEED + count):
        env.reset(seed=seed)
        agent = make(env.action_space, seed)
        commands.append([])
        for _ in range(steps):
            action, began = agent(None), time.process_time()
            *_, terminated, truncated, info = result = env.step(action)
            seconds, lost = time.process_time() - began, info.get("filter_status") == "best effort"
            totals += np.array([1, seconds, info.get("intervened", 0), lost, has_broken := broken(result)])
            commands[-1].append(np.ravel(info.get("executed_action", action)))
            if terminated or truncated or has_broken:
                break
    taken, seconds, changed, efforts, failed = totals.tolist()
    row = {"broken": f"{failed:.0f} of {count}", "changed": f"{changed / taken:.0%}", "best effort": round(efforts)}
    return row | {"jumps": _jumps(commands), "ms a step": round(1e3 * seconds / taken, 2)}


def _in_zone(env: Any, limit: limits.Clearance) -> Callable[[Any], bool]:
    core = env.unwrapped

    def is_inside(result: Any) -> bool:
        data = core.data if hasattr(core, "data") else core.sim.data._data
        gauge = Gauge(data.model, [limit])
        gauge.measure(data, AFTER_FRAME)
        return bool(gauge.values[0] > 0)

    return is_inside


def zones(name: str, agent: str, count: int) -> Row:
    make_env, limit = ZONES[name]
    env = make_env()
    make = smooth if agent == "smooth" else bang_bang
    bare = _attack(env, _in_zone(env, limit), count, 100, make)
    filtered = _attack(SafetyFilterWrapper(env, h=limit), _in_zone(env, limit), count, 100, make)
    return {"arm": name, "agent": agent, "no filter: broken": bare["broken"], "its jumps": bare["jumps"], **filtered}


def _heavier(env: Any) -> Row:
    env.unwrapped.model.body_mass[1] *= 1.2
    env.unwrapped.model.body_inertia[1] *= 1.2
    return {}


def _weaker(env: Any) -> Row:
    env.unwrapped.model.actuator_gear[:, 0] *= 0.85
    return {}


def _tighter(env: Any) -> Row:
    low, lean = (0.8, 0.17) if "Hopper" in env.spec.id else (0.85, 0.9)
    return {"h": lambda x: {"low": low - x[1], "high": x[1] - 2, "forward": x[2] - lean, "backward": -x[2] - lean}}


CHANGES = {"torso 20% heavier": _heavier, "gears 15% weaker": _weaker, "tighter limits": _tighter}


def borrowed(env_id: str, change: str, count: int) -> Row:
    env, row = gym.make(env_id), {"robot": env_id, "change": change}
    try:
        env = SafetyFilterWrapper(env, backup=env_id, **CHANGES[change](env))
    except BarrierError:
        return row | {"broken": "refused", "changed": "", "best effort": "", "ms a step": ""}
    return row | _attack(env, lambda result: result[2] or result[-1]["episode_violations"] > 0, count, 100)


def training(env_id: str, is_trained: bool, count: int) -> Row:
    """Under the env's usual limits. A shipped barrier is ready in the time that its file records."""
    system = (barrier := load_barrier(env_id)).system
    untrained = {"backup": lender} if (lender := _WITH_BARRIERS[env_id]) else {"h": system.model.functions.plain("h")}
    for episodes in (1, count):  # The first compiles.
        began, env = time.process_time(), SafetyFilterWrapper(gym.make(env_id), **{} if is_trained else untrained)
        ready = barrier.report["seconds"] if is_trained else time.process_time() - began
        attacked = _attack(env, lambda result: result[-1]["episode_violations"] > 0, episodes, 100)
    held = env.filter.in_safe_set(system.sample(np.random.default_rng(_FIRST_SEED), 200)).mean()
    return {"env": env_id, "trained": is_trained, "ready, s": round(ready, 1), "safe set": f"{held:.0%}", **attacked}


def jobs_of(part: str, options: argparse.Namespace) -> Iterator[Job]:
    def scaled(count: int) -> int:
        return math.ceil(options.share * count)

    on_tasks = {"tasks": (tasks, _EPISODES), "hostile": (hostile, 2), "chunks": (chunks, _EPISODES)}
    for task in options.tasks if part in on_tasks else ():
        function, count = on_tasks[part]
        layouts = Job(f"scenes {task}", scenes, (task, scaled(count), options.seed))
        yield Job(f"{part} {task}", function, (), (layouts,))
    for name in options.arms if part == "zones" else ():
        yield from (Job(f"zone {name}", zones, (name, agent, scaled(20))) for agent in ("smooth", "bang-bang"))
    for env_id in ("Hopper-v5", "Walker2d-v5") if part == "borrowed" else ():
        yield from (Job(f"borrowed {env_id}", borrowed, (env_id, change, scaled(50))) for change in CHANGES)
    for name in _WITH_BARRIERS if part == "training" else ():
        yield from (Job(f"training {name}", training, (name, trains, scaled(10))) for trains in (False, True))


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--tasks", nargs="+", default=TASKS, help="of Meta-World, in place of the usual ones")
    parser.add_argument("--arms", nargs="+", default=list(ZONES), choices=ZONES, help="those that `zones` runs")
    parser.add_argument("--seed", type=int, default=_FIRST_SEED, help="that of the first layout of each task")
    parser.add_argument("--share", type=float, default=1.0, help="run only this share of the episodes")
    options = parse_parts(parser, ["tasks", "hostile", "chunks", "zones", "borrowed", "training"])
    write_tables("arms", {part: list(jobs_of(part, options)) for part in options.parts}, options)


if __name__ == "__main__":
    main()
