"""`train`: from a system, or a rough system and an env, to a tuned barrier."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.agents.kinds import Observer
from pncbf_gym.agents.policies import as_policy, is_model, resolve_agent, with_wrappers_of
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.file import Record
from pncbf_gym.barriers.loading import read_barrier
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.residual import Residual
from pncbf_gym.barriers.untrained.barrier import borrowed
from pncbf_gym.compiled.threads import single_threaded_algebra
from pncbf_gym.envs.registration import find_system, resolve_system
from pncbf_gym.episodes.failures import failure_states
from pncbf_gym.episodes.on_env import envs_for, real_env
from pncbf_gym.errors import BarrierError, InputError, PncbfWarning
from pncbf_gym.files import PathLike
from pncbf_gym.inputs import require_count
from pncbf_gym.models.reframing import for_training
from pncbf_gym.models.system import System
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.training.checkpoint import Checkpoint, Journal, save_somewhere
from pncbf_gym.training.settings import Settings


def _as_start(initial: Barrier | PathLike | None, system: System) -> NeuralBarrier | None:
    """Return the barrier to go on from, or None unless `initial` was trained for this system."""
    if initial is not None and not isinstance(initial, Barrier):
        initial = read_barrier(initial)
    if not isinstance(initial, NeuralBarrier):
        return None
    try:
        return initial.bound_to(system)
    except BarrierError:
        return None


def train(
    env: Any,
    *,
    seed: int = 0,
    policy: Any = None,
    vec_normalize: Any = None,
    initial: Any = None,
    agent: Any = None,
    failures: Any = None,
    output: PathLike | None = None,
    device: Any = "cpu",
    progress: bool = True,
    on_round: Callable[[NeuralBarrier], object] | None = None,
    system: Any = None,
    read_state: StateSource = None,
    **settings: Any,
) -> NeuralBarrier:
    """Learn a barrier, with its backup policy, alpha and margin.

    Args:
        env: An env id, an env or a `System`; or a vector env, through which the episodes are then collected. A
            simulator's episodes are collected from private copies, and a system from observations runs its env.
        seed: The same seed and settings give the same barrier on the same machine.
        policy: The first policy: a function of the state, an SB3 model or its file. If omitted, the system's, or
            else the best simple backup policy.
        vec_normalize: The `VecNormalize` of that model or of `agent`, or its file, if the model does not carry it.
        initial: A barrier or its file to go on from, in place of the first policy and policy iteration. Of one for
            another robot or limit, or one that was not trained, the backup policy is the first policy.
        agent: One that the filter is to leave alone wherever it is safe, as `evaluate` takes it. Training starts from
            the states that it visits.
        failures: A file of failures from `verify`, or states (N, n_x), to add to the data.
        output: Where to save the barrier. Each finished round is kept in OUTPUT.checkpoint, and the same call
            resumes from it.
        device: A torch device on which to take the networks' gradients. All else runs on the CPU.
        progress: Show a bar, and a line of metrics per round, on standard error.
        on_round: Called with the barrier as it stands after each round.
        system: A rough model of `env`, which is then any Gymnasium env, vector env or id, and is taken as the truth.
            Training corrects the model from the env's episodes.
        read_state: How to get that env's state, as in the wrappers.
        settings: Fields of `Settings`, such as `disturbance`, or `hidden=(256, 256, 256), activation="tanh"`.
    """
    # These import torch and SciPy, which a program that only filters never needs.
    from pncbf_gym.training.adaptation import adapt
    from pncbf_gym.training.improvers.imitation import imitated
    from pncbf_gym.training.learner import checked_device
    from pncbf_gym.training.run import Run, improver_for
    from pncbf_gym.training.visits import of_agent

    given_env = env
    agent = with_wrappers_of(env, agent)
    policy = with_wrappers_of(env, policy)
    if isinstance(system, System) and system.model.make_env is not None:  # A copy of the env has no error to correct.
        env = system
        system = read_state = None
    real = real_env(env, system, read_state)
    system = resolve_system(env) if real is None else real.system
    real = real or envs_for(None, env, system)
    chosen = Settings.for_system(system, **settings)
    if chosen.learners:  # This raises now if they cannot be had, and not after the survey.
        system.model.private_env()
    seed = require_count("seed", seed, least=0)
    checkpoint = Checkpoint(output)
    if policy is not None and initial is not None:
        raise InputError("Training starts from either policy or initial. Pass one of them.")
    lender = initial  # A barrier that training cannot go on from still lends its backup policy.
    initial = _as_start(initial, system)
    system = for_training(system) if initial is None else initial.system.uncorrected
    if real is not None:
        real.system = system

    states = savable = np.empty((0, system.n_x))
    if failures is not None:
        states = failure_states(failures, system)
    if agent is not None:
        # `vec_normalize` is for whichever of the agent and the policy is an SB3 model, or for both.
        statistics = vec_normalize
        if not is_model(policy):
            vec_normalize = None
        elif not is_model(agent):
            statistics = None
        acts_on = real or envs_for(agent, given_env, system)
        agent = resolve_agent(agent, system, initial, seed, statistics, acts_on.envs if acts_on else None)
        if real is None:
            model = initial.system if initial else system
            visited, savable = of_agent(agent, model, acts_on, initial, chosen.env_steps, seed)
            states = np.vstack([states, visited])

    if initial is None and lender is not None:
        policy = borrowed(lender, system).act
    elif policy is not None or vec_normalize is not None:
        acts_on = real or envs_for(policy, given_env, system)
        policy = as_policy(policy, system, vec_normalize, acts_on.envs if acts_on else None)
        if isinstance(policy, Observer):
            with single_threaded_algebra():
                policy = imitated(policy, system, acts_on, chosen, seed)
    elif initial is None:
        policy = improver_for(system).first_policy(system)

    run = Run(
        system,
        chosen,
        seed,
        initial,
        given=states,
        savable=savable,
        widens=agent is not None or chosen.learners > 0,
        policy=policy,
        device=checked_device(device),
        progress=progress,
        on_round=on_round,
        checkpoint=checkpoint,
    )

    def learn(rough: System, residual: Residual, earlier: NeuralBarrier | None, seen: Array, is_last: bool) -> Record:
        """Train on the corrected model, for one of the lessons on a real env."""
        learned = replace(
            run,
            system=rough,
            residual=residual,
            initial=earlier or initial,
            given=np.vstack([states, seen]),
            settings=chosen if is_last else chosen.for_exploring(),
            interim=not is_last,
        ).learn()
        checkpoint.remove()
        return learned.record

    with single_threaded_algebra():
        if real is not None:
            journal = Journal(checkpoint, (system.name, seed, chosen), run.say)
            first = initial.backup.act if initial else policy
            barrier, problems = adapt(real, first, agent, learn, chosen.env_steps, seed, journal)
        else:
            envs = env if isinstance(env, VectorEnv) and find_system(env) else None
            residual = initial.record.residual if initial else None
            barrier = replace(run, envs=envs, residual=residual).learn()
            problems = []
    if output is not None:
        save_somewhere(barrier, output)
    checkpoint.remove(journal=True)
    for problem in problems or barrier.report["trial"]["problems"]:
        warnings.warn(f"The filter for {system.name} {problem}", PncbfWarning, stacklevel=2)
    return barrier
