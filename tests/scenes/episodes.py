"""Play a scene, and judge it by the scene's own truth."""

import time
from dataclasses import dataclass, replace

from pncbf_gym import PncbfError
from scenes.generator import scene

# The share of an episode in which nearness counts. Even a timid filter may let go when the end is in sight.
NEARNESS_COUNTS = 0.9


@dataclass
class Record:
    """What has happened in an episode so far.

    Attributes:
        refusal: The message of the `PncbfError` with which the filter refused the scene, or else None.
        violations: The number of steps after which the truth was not at or below zero.
        first_violation: The first of those steps, counted from 1, or else None.
        best_effort: The number of steps with that status.
        changed: The number of actions that the filter changed.
        nearness: The largest share of the way from the start to the edge that was covered, up to 1.
        seconds: The processor time of all steps, without that of making the filter or of the agent.
    """

    seed: int
    family: str
    kind: str
    way: str
    agent: str
    refusal: str | None = None
    steps: int = 0
    violations: int = 0
    first_violation: int | None = None
    best_effort: int = 0
    changed: int = 0
    nearness: float = 0.0
    seconds: float = 0.0

    @classmethod
    def before(cls, scene):
        """Return the record of an episode that has not begun."""
        return cls(scene.seed, scene.family, scene.kind, scene.way, scene.agent)

    @property
    def share_changed(self):
        return self.changed / max(self.steps, 1)

    @property
    def seconds_per_step(self):
        return self.seconds / max(self.steps, 1)


def play(scene, env):
    """Let the scene's agent drive an env that has been reset, filtered or not. Yield the record after each step."""
    record = Record.before(scene)
    agent = scene.make_agent()
    corrected = False
    for step in range(scene.world.steps):
        action = agent.act(env.unwrapped, step, corrected)
        began = time.process_time()
        info = env.step(action)[-1]
        record.seconds += time.process_time() - began
        corrected = bool(info.get("intervened"))
        record.steps += 1
        record.changed += corrected
        record.best_effort += info.get("filter_status") == "best effort"
        if step < NEARNESS_COUNTS * scene.world.steps:
            progress = min(float(scene.world.progress(env.unwrapped)), 1.0)
            record.nearness = max(record.nearness, progress)
        if not scene.truth(env) <= 0:  # NaN counts too.
            record.violations += 1
            record.first_violation = record.first_violation or record.steps
        yield replace(record)


def records(scene):
    """Play a scene behind the filter, and yield the record after each step, or once if the filter is refused.

    An error in mid-episode is no refusal, and is raised.
    """
    try:
        env = scene.make_filtered_env()
        env.reset(seed=scene.seed)
    except PncbfError as error:
        yield replace(Record.before(scene), refusal=str(error))
        return
    with env:
        yield from play(scene, env)


def run(seed, way=None):
    """Return the record of a whole filtered episode of `scene(seed, way)`."""
    *_, last = records(scene(seed, way))
    return last
