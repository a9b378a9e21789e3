"""Readings that go on rising long after the control is off, and may first stand still or fall."""

import numpy as np

from scenes.draws import coin, log_uniform, one_of
from scenes.drives import Motor
from scenes.worlds import EngineEnv, MujocoWorld, PlainEnv, World


class Process:
    """A linear process: a dead time, then up to two lags, then a store. A fast lag acts on the reading directly.

    The state holds the store, the fast lag, the other lags, and the inputs that are still on their way. Times are in
    steps. `reading @ state` is 1 at the limit, and `heading @ state` says where the reading is bound for.

    Args:
        leaks: Whether the store loses what it holds, as an oven does. If not, it keeps it, as a tank does.
    """

    def __init__(self, rng, leaks):
        lags = [log_uniform(rng, 3, 80) for _ in range(rng.integers(3))]
        dead_time = one_of(rng, (0, int(log_uniform(rng, 2, 60))))
        store_time = log_uniform(rng, 30, 300)
        self.visible = 2 + len(lags)
        size = self.visible + dead_time
        self.A = np.zeros((size, size))
        self.B = np.zeros(size)

        # What enters at the last entry moves towards the store. A dead time is a row of lags of one step each.
        times = np.array([store_time, log_uniform(rng, 1, 4), *lags, *[1] * dead_time])
        chain = [0, *range(2, size)]
        self.A[range(size), range(size)] = 1 - 1 / times
        self.A[chain[:-1], chain[1:]] = 1 / times[chain[:-1]]
        full_power = times[chain].sum() / log_uniform(rng, 8, 40)
        full_power = max(full_power, 2.0)
        self.B[chain[-1]] = full_power / times[chain[-1]]
        self.B[1] = 1 / times[1]

        self.reading = np.zeros(size)
        self.reading[0] = 1.0
        self.reading[1] = one_of(rng, (0.0, rng.uniform(-0.3, 0.3)))
        self.heading = np.zeros(size)
        if leaks:
            self.heading[chain] = times[chain] / times[chain].sum() * (1 + self.reading[1] / full_power)
        else:
            self.A[0, 0] = 1.0
            self.B[chain[-1]] *= store_time / times[chain].sum()
            self.heading[chain] = times[chain] / store_time

    def advanced(self, state, power):
        return self.A @ state + self.B * power

    def power_towards(self, state, target):
        """Return the input that takes the heading a part of the way to `target`."""
        now = self.heading @ state
        wanted = now + 0.3 * (target - now)
        return (wanted - self.heading @ self.A @ state) / (self.heading @ self.B)


class ProcessEnv(PlainEnv):
    """The first `shown` entries of a process are the `state`, in units of `scale`. The rest are in `pipe`."""

    def __init__(self, process, shown, scale, lowest_action):
        super().__init__(np.zeros(shown), lowest_action)
        self.process = process
        self.scale = scale
        self.pipe = np.zeros(len(process.B) - shown)

    def reset(self, *, seed=None, options=None):
        self.pipe = np.zeros_like(self.pipe)
        return super().reset(seed=seed, options=options)

    def whole_state(self):
        return np.concatenate([self.state / self.scale, self.pipe])

    def advance(self, action):
        whole = self.process.advanced(self.whole_state(), action)
        self.pipe = whole[len(self.start) :]
        self.state = self.scale * whole[: len(self.start)]


class Oven(World):
    """A heater warms an oven, which only cools by itself. What is in the dead time may be missing from `state`."""

    leaks = True
    lowest_action = 0.0

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.process = Process(rng, self.leaks)
        self.scale = log_uniform(rng, 0.01, 1000)
        self.shown = one_of(rng, (self.process.visible, len(self.process.B)))

    def make_env(self):
        return ProcessEnv(self.process, self.shown, self.scale, self.lowest_action)

    def h(self):
        direct = float(self.process.reading[1])
        highest = self.scale
        return lambda x: x[0] + direct * x[1] - highest

    def truth(self, env):
        return self.scale * (self.progress(env) - 1)

    def progress(self, env):
        return self.process.reading @ env.whole_state()

    def position(self, env):
        return self.process.heading @ env.whole_state()

    def steer(self, env, target):
        return [self.process.power_towards(env.whole_state(), target)]


class Tank(Oven):
    """A pump fills a tank through a long pipe. Only some pumps can also run backwards."""

    leaks = False

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        if coin(rng):
            self.lowest_action = -1.0


class WarmMotorEnv(EngineEnv):
    """The square of the control heats a process, which MuJoCo's state does not show."""

    def __init__(self, model, frames, process):
        super().__init__(model, frames)
        self.process = process
        self.heat = np.zeros(len(process.B))

    def reset(self, *, seed=None, options=None):
        self.heat = np.zeros_like(self.heat)
        return super().reset(seed=seed, options=options)

    def step(self, action):
        self.heat = self.process.advanced(self.heat, float(action[0]) ** 2)
        *result, _ = super().step(action)
        return *result, {"warmth": float(self.process.reading @ self.heat)}


class WarmMotor(MujocoWorld):
    """A motor spins a fan, which stops long before the motor's housing is at its warmest."""

    declarable = False

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.process = Process(rng, leaks=True)
        inertia = 0.4 * self.mass * self.size**2
        self.drive = Motor(rng, self.dt, 1.0, inertia)
        self.drive.damping[:] = inertia / (log_uniform(rng, 1.5, 10) * self.dt)

    def bodies(self):
        joint = self.drive.joint(0, 'axis="0 0 1"')
        return f'<body>{joint}<geom size="{self.size}" mass="{self.mass}"/></body>'

    def make_env(self):
        return WarmMotorEnv(self.model(), self.frames, self.process)

    def h(self):
        return lambda x, info: info["warmth"] - 1

    def truth(self, env):
        return self.progress(env) - 1

    def progress(self, env):
        return self.process.reading @ env.heat

    def position(self, env):
        return self.process.heading @ env.heat

    def steer(self, env, target):
        return [max(self.process.power_towards(env.heat, target), 0.0) ** 0.5]
