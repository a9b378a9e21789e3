"""A private env that has just been reset. Every simulation that has no real env to start from starts from it."""

import time
import timeit
import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym.actions import actions_of, random_controls
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.errors import PncbfError
from pncbf_gym.generators import GLOBALS, borrowed_globals, reseed
from pncbf_gym.limits.limit import Limit
from pncbf_gym.simulation.env_copy import EnvCopy, RewindingCopy, action_for, generators_in, step_copy
from pncbf_gym.simulation.layers import Env, action_space_of, chain, changes_actions, copied_part, core_of, has_masks
from pncbf_gym.simulation.layout import Layout
from pncbf_gym.simulation.recorder import Recorder
from pncbf_gym.simulation.reports import REWARD, Key
from pncbf_gym.simulation.snapshot import Copy, Snapshot, contextmanager
from pncbf_gym.simulation.snapshot.bindings import callbacks
from pncbf_gym.simulation.snapshot.refusals import refusal
from pncbf_gym.simulation.states import StateAccess

_TRIAL_STEPS = 8
# A light step takes less time than this many small NumPy calls. That is about 0.1 ms on a quick machine, and a slow
# machine gives the same verdict.
_LIGHT_STEP = 150


def reset_copy(env_copy: Copy, seed: int, generators: list[Any] | None = None) -> None:
    """Reset a copy with all its random `generators` seeded. The global ones are left as they were.

    Finding its generators takes longer than most resets, so pass them if they are known.
    """
    with env_copy as env, borrowed_globals():
        reseed([*GLOBALS, *(generators_in(env_copy) if generators is None else generators)], seed)
        env.reset(seed=seed)


def with_first_reports(x: Array, layout: Layout, step: Callable[[Array, Array], Array]) -> Array:
    """Return the state x of an env that no step has led to, with the info and reward of a step with the middle action.

    Where h reads the reward of a discrete action, they are those of the action that earns most.
    """
    keys = layout.reports.keys
    if not keys:
        return x
    if layout.actions.choices is not None and Key(REWARD) in keys:
        reached = [step(x, u) for u in layout.actions.choices]
        after = max(reached, key=lambda state: state[layout.columns(Key(REWARD)).start])
    else:
        after = step(x, layout.actions.centre)
    x = x.copy()
    for key in keys:
        x[layout.columns(key)] = after[layout.columns(key)]
    return x


def _reset_snapshot(snapshot: Snapshot, seed: int) -> Snapshot:
    env_copy = Copy(snapshot)
    reset_copy(env_copy, seed)
    with env_copy as env:
        reset = Snapshot(env)
    for struct in reset.structs:
        if hasattr(struct, "qacc_warmstart"):
            # The solver's first guess moves a step by about its tolerance. Without one, a step depends on x alone.
            struct.qacc_warmstart = 0.0
    return reset


class Template(Transient):
    """An env as a function from a state, a control and a seed to the next state. Training and the QP work on that.

    The state may lack something that a rare step reads. So the shield starts from the real env wherever there is one.

    Attributes:
        snapshot: The env after a reset.
        kind: The class of the unwrapped env.
        action_wrappers: The classes of its wrappers that change actions.
        default_seed: It is used when a step is given no seed.
    """

    def __init__(self, env: Env, get_state: Any, set_state: Any, left_out: tuple[type, ...]) -> None:
        space = action_space_of(env)
        actions = actions_of(space)
        self.kind = type(core_of(env))
        self.action_wrappers = {type(layer) for layer in chain(env) if changes_actions(layer)}
        self.default_seed = 0
        self.snapshot = _reset_snapshot(Snapshot(env), 0)
        # This lacks the state, which can be found only once the MjData has been.
        bare: Any = Layout(actions, np.dtype(space.dtype).type, has_masks(env), None, None, False, left_out)  # type: ignore[arg-type]
        data_path = None
        if self.snapshot.structs:
            from pncbf_gym.simulation.physics import find_data

            with Copy(self.snapshot) as tried, borrowed_globals():
                data_path = find_data(tried, lambda: [step_copy(tried, bare, actions.high) for _ in range(3)])
        with Copy(self.snapshot) as ready:
            access = StateAccess(ready, data_path, get_state, set_state)
        self.layout: Layout = replace(bare, data_path=data_path, access=access, by_frame=data_path is not None)

    def changed(self, **changes: Any) -> "Template":
        """Return a template of the same env, with these changes to its layout."""
        other = copy(self)
        other.layout = replace(self.layout, **changes)
        return other

    def after_reset(self, seed: int) -> "Template":
        """Return a template of the env after another reset."""
        other = copy(self)
        other.snapshot = _reset_snapshot(self.snapshot, seed)
        return other

    def simulator(self) -> EnvCopy:
        """Return a simulator whose every rollout starts on a new copy."""
        return EnvCopy(self.layout, partial(Copy, self.snapshot))

    @cached_property
    def rewinding(self) -> RewindingCopy:
        """The simulator that `step` uses. Its copy stays as the last step left it."""
        return RewindingCopy(self.layout, self.snapshot)

    @cached_property
    def env(self) -> Env:
        """A copy that is only looked at."""
        return Copy(self.snapshot).env  # type: ignore[no-any-return]

    @cached_property
    def has_callbacks(self) -> bool:
        """Whether the env has set one of MuJoCo's callbacks, which are in place only while a copy is in use."""
        with Copy(self.snapshot):
            return any(binding.accessors()[0]() for binding in callbacks())

    def step(self, x: Array, u: Array, seed: int | None = None) -> Array:
        """Return the state that follows x, which is NaN if the step fails."""
        simulator = self.rewinding
        with simulator.start():
            return simulator.step(x, u, self.default_seed if seed is None else seed)[-1].copy()

    def forbids(self, x: Array, u: Array) -> bool:
        """Return whether the env's masks forbid an action at a state."""
        with Copy(self.snapshot) as env:
            self.layout.restore(env, x)
            wanted = self.layout.actions.traceable(u, self.layout.dtype)
            return not np.array_equal(wanted, action_for(env, self.layout, u))

    @contextmanager
    def _recorder_at(self, x: Array) -> Iterator[Recorder]:
        simulator = self.rewinding
        with simulator.start():
            self.layout.restore(simulator.copy.env, x)
            yield simulator.recorder

    def measured(self, x: Array) -> Array:
        """Return states (N, n_x) with the reports that MuJoCo gives worked out from their other entries."""
        if not self.layout.reports.measured:
            return x
        x = x.copy()
        for state in x:
            with self._recorder_at(state) as recorder:
                found = recorder.states(None)[-1]
                for source in self.layout.reports.measured:
                    state[self.layout.columns(source)] = found[self.layout.columns(source)]
        return x

    def completed(self, x: Array) -> Array:
        """Return whole states (N, n_x), given states with or without their reports.

        What MuJoCo gives is always worked out anew, since a stale value could make an unsafe state look safe.
        """
        if x.shape[1] == self.layout.width:
            return self.measured(x)
        whole = np.pad(x, [(0, 0), (0, self.layout.width - x.shape[1])])
        for state in whole:
            with self._recorder_at(state) as recorder:
                state[x.shape[1] :] = recorder.states(None)[-1, x.shape[1] :]
            state[:] = with_first_reports(state, self.layout, self.step)
        return whole

    def describe(self, limits: Sequence[Limit], x: Array) -> list[str]:
        """Say what each limit covers, and its value at the state x."""
        with self._recorder_at(x) as recorder:
            return [recorder.describe(limit) for limit in limits]

    def why_broken(self, limit: Limit, x: Array) -> str:
        """Say what breaks a limit at the state x, and which argument would leave that out."""
        with self._recorder_at(x) as recorder:
            return recorder.why_broken(limit)

    def state_of(self, recorder: Recorder) -> Array:
        """Return the whole state of a copy that has been reset."""
        return with_first_reports(recorder.states(None)[-1].copy(), self.layout, self.step)

    @cached_property
    def _starter(self) -> tuple[Copy, Recorder]:
        return Copy(self.snapshot), Recorder(self.layout)

    def resets(self, rng: np.random.Generator, count: int) -> Array:
        """Return the states of `count` resets, (count, n_x)."""
        states = np.empty((count, self.layout.width))
        env_copy, recorder = self._starter
        seed = int(rng.integers(2**31))
        with env_copy as env, warnings.catch_warnings(), borrowed_globals():
            warnings.simplefilter("ignore")
            reseed([*GLOBALS, *generators_in(env_copy)], seed)
            for row in range(count):
                env.reset(seed=None if row else seed)
                recorder.attach(env)
                states[row] = self.state_of(recorder)
        return states


def _require_true_copies(template: Template) -> float:
    """Refuse an env whose copies do not repeat it, and return the seconds that a step takes.

    A copy must follow its original bit for bit while a third takes other actions, which shows any state they share.
    """
    actions = template.layout.actions
    seconds = []

    def step(env_copy: Copy, u: Array) -> tuple[bytes, bool]:
        simulator = EnvCopy(template.layout, lambda spare: env_copy)
        with simulator.start():
            began = simulator.recorder.time()
            clock = time.thread_time()
            states = simulator.step(None, u)
            seconds.append(time.thread_time() - clock)
            if simulator.failure is not None:
                raise simulator.failure
            simulator.recorder.require_frames(states, began)
            return states[-1].tobytes(), simulator.has_ended

    original = Copy(template.snapshot)
    if step(original, actions.high)[1]:
        original = Copy(template.snapshot, original)
    with original as env:
        snapshot = Snapshot(env)
        follower = Copy(snapshot)
        meddler = Copy(snapshot)
    for u in islice(random_controls(actions, np.random.default_rng(0)), _TRIAL_STEPS):
        expected, ended = step(original, u)
        ended |= step(meddler, actions.low + actions.high - u)[1]
        if step(follower, u)[0] != expected:
            raise refusal(
                template.env,
                f"A copy of {template.kind.__name__} does not repeat it. Its step depends on something outside, such "
                "as another process",
            )
        if ended:
            break
    return min(seconds)


def template_of(env: Env, get_state: Any = None, set_state: Any = None, left_out: tuple[type, ...] = ()) -> Template:
    """Return the template of an env, once its copies have been seen to repeat it."""
    part = copied_part(env, left_out)
    try:
        template = Template(part, get_state, set_state, left_out)
        light = min(timeit.repeat(partial(np.linalg.norm, np.ones(3)), number=_LIGHT_STEP))
        template = template.changed(is_light=_require_true_copies(template) < light)
    except Exception as error:
        if type(part).step in (gym.ObservationWrapper.step, gym.RewardWrapper.step):  # A step needs neither.
            return template_of(env, get_state, set_state, (*left_out, type(part)))
        if isinstance(error, PncbfError):
            raise
        cause = f"A copy of {type(core_of(env)).__name__} raised {error!r} when it was reset and stepped"
        raise refusal(env, cause, "If the env itself raises that too, mend it.") from error
    return template
