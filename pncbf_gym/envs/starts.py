"""Start any vector env from chosen states."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.arrays import Array, Info
from pncbf_gym.errors import InputError
from pncbf_gym.sub_envs import sub_envs


def reset_rows(envs: VectorEnv, seed: Any, options: Info | None) -> tuple[Any, Info]:
    """Call `envs.reset`, where `options["state"]` may have a row per env even if `envs` is sync or async.

    Those pass the same options to every sub-env, so each is reset on its own. `options` is left unchanged.
    """
    options = None if options is None else dict(options)
    if not options or np.ndim(options.get("state", 0)) != 2 or not sub_envs(envs).separate:
        return envs.reset(seed=seed, options=options)
    states = np.asarray(options.pop("state"))
    if len(states) != envs.num_envs:
        raise InputError(f"The state has {len(states)} rows. Pass one for each of the {envs.num_envs} envs.")
    mask = options.get("reset_mask", np.ones(envs.num_envs, dtype=bool))
    observations, info = envs.reset(seed=seed, options=dict(options))
    for index in np.flatnonzero(mask):
        only = np.arange(envs.num_envs) == index
        observations, update = envs.reset(options=options | {"state": states[index], "reset_mask": only})
        merge_rows(info, update, only)
    return observations, info


def merge_rows(info: Info, update: Info, mask: Array) -> None:
    """Copy the rows `mask` of a partial reset's info into `info`."""
    for key, value in update.items():
        if isinstance(value, dict):
            merge_rows(info.setdefault(key, {}), value, mask)
        elif key in info:
            info[key][mask] = value[mask]
        else:
            info[key] = value
