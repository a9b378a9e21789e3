"""What a copy of an env is made of, and what keeps it from acting on the world.

`Snapshot` pickles an env, as `treatments.py` says for each kind of object, together with the bindings that `scope.py`
finds in its code. `Copy` reads that back. `with copy as env` swaps the bindings in, and raises the guard in `world/`.
"""

from pncbf_gym.simulation.snapshot.contexts import contextmanager
from pncbf_gym.simulation.snapshot.copies import Copy
from pncbf_gym.simulation.snapshot.refusals import LEARN_INSTEAD, Uncopyable
from pncbf_gym.simulation.snapshot.snapshot import Snapshot
from pncbf_gym.simulation.snapshot.turns import TURN, Turn
from pncbf_gym.simulation.snapshot.world.callers import in_copy

__all__ = ["LEARN_INSTEAD", "TURN", "Copy", "Snapshot", "Turn", "Uncopyable", "contextmanager", "in_copy"]
