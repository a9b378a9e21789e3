"""All that an env is at one moment. Nothing here steps or changes the env."""

from functools import cached_property
from typing import Any

from pncbf_gym.simulation.layers import chain, core_of
from pncbf_gym.simulation.snapshot.bindings import Bindings
from pncbf_gym.simulation.snapshot.contents import Contents
from pncbf_gym.simulation.snapshot.handles import CONNECTION, THREAD
from pncbf_gym.simulation.snapshot.refusals import refusal
from pncbf_gym.simulation.snapshot.scope import Scope
from pncbf_gym.simulation.snapshot.sharing import portable
from pncbf_gym.simulation.snapshot.turns import Turn
from pncbf_gym.simulation.snapshot.world.callers import INSIDE
from pncbf_gym.simulation.snapshot.world.drafts import Drafts
from pncbf_gym.simulation.snapshot.world.guard import GUARD
from pncbf_gym.simulation.snapshot.writer import written

_SERVERS = {"pybullet", "pybullet_utils"}


def _require_self_contained(env: object, contents: Contents) -> None:
    """Refuse an env whose state lies elsewhere, though all that it holds can be written."""
    name = type(core_of(env)).__name__
    if contents.scope.packages & _SERVERS:
        raise refusal(env, f"{name} runs on PyBullet, where a copy would share its simulation")
    if contents.outlets >= {THREAD, CONNECTION}:
        cause = f"{name} or a wrapper holds a thread and a connection, so its state may come from another process"
        raise refusal(env, cause, "If they only send, keep them in a wrapper that is outside the filter.")


class Snapshot:
    """An env from which copies can be made. It refers to the env's arrays and structs, so it holds until that moves.

    Args:
        scope: The scope of an earlier snapshot of this env, which saves looking through its code again.
        shared: The classes of what a copy is to share with its original.

    Attributes:
        fingerprint: Bytes that are equal for two snapshots of one env with one scope, unless something that a step
            could read has changed in between. The generators of spaces and the global ones do not count.
        structs: The env's MjModel and MjData objects, each model before its data.
        models: For each data among `structs`, the place of its model.
        objects: What copies share, with None at the places of the objects that they make from `recipes`.
        drafts: The files that the env believes it has written, if it is a copy itself.

    Raises:
        Uncopyable: If some part of the env can be neither copied, shared nor replaced by a stand-in.
    """

    def __init__(self, env: object, scope: Scope | None = None, shared: tuple[type, ...] = ()) -> None:
        self.scope: Any = scope or Scope(list(map(type, chain(env))))
        with Turn():  # Otherwise the bindings could be those of another thread's copy.
            GUARD.notice_imports()
            writer = written(env, self.scope, shared)
        contents = writer.contents
        _require_self_contained(env, contents)
        self.content = writer.stream.getvalue()
        self.fingerprint = b"".join([self.content[: writer.counted], self.scope.functions, *contents.marks])
        self.bound = contents.bound
        self.bindings = contents.bound.members
        self.objects = contents.objects
        self.recipes = contents.recipes
        self.runs_code = contents.runs_code
        self.structs = contents.structs
        self.models = [self._place_of_model(struct) for struct in self.structs]
        self.drafts = Drafts() if INSIDE.copy is None else INSIDE.copy.drafts.copy()

    def _place_of_model(self, struct: Any) -> int | None:
        return self.structs.index(struct.model) if type(struct).__name__ == "MjData" else None

    @cached_property
    def bound(self) -> Bindings:
        """The bindings with their accessors, which have to be made anew in another process."""
        return Bindings(self.bindings)

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"scope": None, "fingerprint": None, "objects": list(map(portable, self.objects))}
        state.pop("bound", None)
        return state
