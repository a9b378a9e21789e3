"""Where the shield's rollouts for one env begin: on the model if that is known to be the env, and else on a copy."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.models.known import known_obstacles
from pncbf_gym.models.model import CompiledModel, Model, Origin
from pncbf_gym.models.simulators.mirror import Layout, Mirror, Sight
from pncbf_gym.simulation.layers import core_of


class _OnPhysics(Origin):
    """MuJoCo alone goes on from an MjData that was `paused`."""

    def __init__(self, paused: Array, by_frame: bool, as_trained: bool) -> None:
        super().__init__(as_trained)
        self._paused, self._by_frame = paused, by_frame

    @contextmanager
    def stepping(self, model: Model) -> Iterator[CompiledModel]:
        from pncbf_gym.models.simulators.physics import PhysicsRun

        compiled, idle = model.compiled, model.copies.idle_runs
        try:
            run = idle.pop()
        except IndexError:
            run = PhysicsRun(model.copies.physics, compiled.n_h)
        run.begin(self._paused, compiled.h * self._by_frame)
        yield compiled._replace(step=run.address, parameters=run.parameters, between=run.between)
        idle.append(run)


class _OnCopy(Origin):
    """The env's own step, on a copy that its `Mirror` keeps."""

    in_python = True

    def __init__(self, mirror: Any, as_trained: bool) -> None:
        super().__init__(as_trained)
        self._mirror = mirror

    @contextmanager
    def stepping(self, model: Any) -> Iterator[CompiledModel]:
        mirror, crowd, h = self._mirror, model.crowd, model.functions["h"].program
        between, reached = np.full(h.size, -np.inf), np.empty(0)

        def advance(x: Array, u: Array, die: int | None) -> Array:
            nonlocal reached
            # An error of the sensors or of the model may have moved the state.
            states = mirror.advance(None if x.tobytes() == reached.tobytes() else x, u, die)
            if crowd is not None and crowd.obstacles.attribute is None:  # The env does not hold those.
                states = crowd.joined(states, model.moved_obstacles(x[None]))
            between[:] = np.fmin(h(states), np.inf).max(axis=0) if len(states) > 1 else -np.inf
            reached = states[-1]
            return reached

        def step(x: Array, u: Array) -> Array:
            return advance(x[0], u[0], model.typical_die)

        def random_step(x: Array, row: Array) -> Array:
            return advance(x[0], row[0, :-1], int(row[0, -1]))

        mirror.begin()
        try:
            yield model.without_steps._replace(step=step, random_step=random_step, between=between)
        finally:
            mirror.end()


class Origins:
    """Chooses them for the envs of a simulator's `model`, which may be among obstacles."""

    def __init__(self, model: Model) -> None:
        self._model, simulator, crowd = model, model.copies.simulator, model.crowd
        engine, env = simulator.engine, simulator.stepped.env
        held = crowd is not None and crowd.obstacles.attribute is not None
        # The limits that this package knows are the env's own, which it applies at the end of a step.
        known = model.rule is not None and (crowd is None or known_obstacles(core_of(env)) is not None)
        by_frame, cold = engine is not None and not known, getattr(simulator.kind, "has_cold_steps", False)
        width, obstacles = model.n_x if held else len(simulator.names), crowd.read if held else None
        self.layout = Layout(simulator, width, obstacles, model.rule, by_frame, model.copies.is_model)
        self._as_trained = engine is None or not engine.has_scenery(env)
        self._on_model = (engine is None and not held) or (cold and known)
        # What h takes from the info of an env is only fitted to MuJoCo's numbers, unless the limits are known.
        readable = known or len(simulator.reports.of_physics()) == len(simulator.reports.places)
        self._on_physics = engine is not None and crowd is None and not cold and readable

    def _one(self, mirror: Any, sight: Sight) -> Origin:
        as_trained = sight.is_model and self._as_trained
        if sight.is_model and self._on_model and not sight.is_pushed:
            return Origin(as_trained)
        if sight.physics is not None and self._on_physics and self._model.copies.physics is not None:
            return _OnPhysics(sight.physics, self.layout.by_frame, as_trained)
        return _OnCopy(mirror, as_trained)

    def of(self, mirrors: list[Any], sights: list[Sight]) -> Array | None:
        """One for each env as it was seen, or None if the states of the model will do for all."""
        origins = list(map(self._one, mirrors, sights))
        return None if all(type(each) is Origin and each.as_trained for each in origins) else np.array(origins)

    @cached_property
    def _template(self) -> tuple[Mirror, Sight]:
        mirror = Mirror(self._model.copies.make_env(), self.layout)
        return mirror, mirror.look()

    @property
    def model_will_do(self) -> bool:
        """Whether the simulator's own env is known to go wherever the model does."""
        return self._template[1].is_model and not self.layout.by_frame

    @property
    def is_as_trained(self) -> bool:
        return self._template[1].is_model and self._as_trained

    def at_template(self) -> tuple[Array, Origin]:
        """The state and the origin of the env from which the system was made, just after a reset."""
        mirror, sight = self._template
        return sight.x, self._one(mirror, sight)

    def without_env(self, count: int) -> Array | None:
        """For so many bare states. Each is put into a copy of the env from which the system was made."""
        if self.model_will_do and self._as_trained:
            return None
        if not self._model.copies.is_complete:
            raise InputError(
                f"The state of {self._model.functions.system} is not all that its steps read, so it cannot be filtered "
                "from that alone. Put a SafetyFilterWrapper on the env, or pass get_state and set_state that cover all."
            )
        return np.full(count, self._one(*self._template))
