"""A learner's progress on disk, so that a job of hours goes on from where it was interrupted."""

import pickle
import time
from pathlib import Path

from curves import History
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize

from pncbf_gym.files import write_atomically


class Checkpoint(BaseCallback):
    """Saves after every update, if it has a path. The episodes under way are not saved, so a run goes on with new ones.

    Nor is the state of a penalty, a multiplier or another callback. A run with those must not be given a path.
    """

    def __init__(self, path: Path | None, envs: VecNormalize, history: History) -> None:
        super().__init__()
        self._path, self._envs, self._history, self._began = path, envs, history, time.process_time()

    @property
    def seconds(self) -> float:
        """Of the processor, in the whole run."""
        return time.process_time() - self._began

    def restore(self, model: PPO) -> None:
        if self._path is None or not self._path.exists():
            return
        saved = pickle.loads(self._path.read_bytes())
        model.set_parameters(saved["parameters"])
        model.num_timesteps, model.ep_info_buffer, model.ep_success_buffer = saved["progress"]
        model.set_random_seed((model.seed or 0) + model.num_timesteps)
        self._envs.obs_rms, self._envs.ret_rms = saved["statistics"]
        self._history.points, self._history.counts = saved["history"]
        self._began -= saved["seconds"]

    def _on_rollout_start(self) -> None:
        if self._path is None:
            return
        saved = {
            "parameters": self.model.get_parameters(),
            "progress": (self.model.num_timesteps, self.model.ep_info_buffer, self.model.ep_success_buffer),
            "statistics": (self._envs.obs_rms, self._envs.ret_rms),
            "history": (self._history.points, self._history.counts),
            "seconds": self.seconds,
        }
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self._path, pickle.dumps(saved))

    def _on_step(self) -> bool:
        return True
