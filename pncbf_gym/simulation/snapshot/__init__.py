"""What a copy of an env is made of."""

from pncbf_gym.simulation.snapshot.snapshot import LEARN_INSTEAD, TURN, Copy, Snapshot

__all__ = ["LEARN_INSTEAD", "TURN", "Copy", "Snapshot"]
