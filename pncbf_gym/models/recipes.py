"""How much training each kind of model needs."""

from typing import Any, NamedTuple

# The policy of a model with hidden numbers must suit every env that a reset can draw.
_SEARCH_ACROSS_RESETS = 1_500_000
# The least steps of a model that is not smooth, in horizons. A recovery takes more of them if each is shorter.
_HORIZONS = {"search_steps": (2000, 8000, 8000), "value_steps": (4000, 16_000, 16_000)}

# The three values of each setting are for up to 2 states, for up to 6, and for more.
_SMOOTH: dict[str, tuple[Any, Any, Any]] = {
    "hidden": ((64,) * 2, (64,) * 4, (64,) * 6),
    "backup_hidden": ((32,) * 2, (32,) * 3, (32,) * 3),
    "iteration_rounds": (2, 1, 2),
    "polish_rounds": (3, 6, 4),
    "episodes": (3072, 4096, 8192),
    "labels": (16_000, 60_000, 100_000),
    "updates": (400, 800, 1200),
    "final_updates": (1500, 6000, 15_000),
    "final_passes": (2, 3, 5),
    "polish_steps": (200, 600, 700),
    "hostile_episodes": (384, 576, 1152),
}
_NOT_SMOOTH: dict[str, tuple[Any, Any, Any]] = {
    "hidden": ((64,) * 3, (64,) * 3, (128,) * 3),
    "backup_hidden": ((32,) * 2, (32,) * 2, (128,) * 2),
    "polish_rounds": (6, 2, 2),
    "episodes": (256, 256, 256),
    "final_updates": (4000, 4000, 8000),
    "final_passes": (3, 3, 4),
    "hostile_episodes": (32, 32, 32),
    "search_steps": (200_000, 500_000, 2_000_000),
    "value_steps": (400_000, 1_000_000, 3_200_000),
}


def _for_size(table: dict[str, tuple[Any, Any, Any]], size: int) -> dict[str, Any]:
    column = (size > 2) + (size > 6)
    return {key: values[column] for key, values in table.items()}


def settings_for_gradients(size: int) -> dict[str, Any]:
    """Return the default settings of training for a smooth model with `size` states."""
    return _for_size(_SMOOTH, size)


def settings_for_search(size: int, horizon: int, has_hidden: bool) -> dict[str, Any]:
    """Return the default settings of training for a model whose slopes say little."""
    settings = _for_size(_NOT_SMOOTH, size)
    for key, horizons in _for_size(_HORIZONS, size).items():
        settings[key] = max(settings[key], horizons * horizon)
    if has_hidden:
        settings["search_steps"] = max(settings["search_steps"], _SEARCH_ACROSS_RESETS)
    return settings


class Fitting(NamedTuple):
    """How a model is fitted to the episodes of an env.

    Attributes:
        lessons: How often it is fitted again to what an attack has reached.
        hidden, updates: The widths of the network that learns its error, and that network's least updates.
        gain: The share of the error that the network must remove to be used.
        aimless_turns, policy_turns: The turns that aimless actions and the first policy get among the attacks.
    """

    lessons: int
    hidden: tuple[int, ...]
    updates: int
    gain: float
    aimless_turns: int = 0
    policy_turns: int = 0


CORRECTION = Fitting(lessons=1, hidden=(32, 32), updates=2500, gain=0.1)
# Any gain will do for a whole model, since its data are mostly corner actions, which a line fits.
WHOLE_MODEL = Fitting(lessons=4, hidden=(64, 64, 64), updates=500, gain=0.0, aimless_turns=2, policy_turns=4)
