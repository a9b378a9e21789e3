"""Python's audit events show an act that no substitute has absorbed, and it is refused before it happens."""

import mmap
import os
import sys
from functools import cache
from typing import Any

from pncbf_gym.simulation.snapshot.refusals import refusal_of_act
from pncbf_gym.simulation.snapshot.world.callers import INSIDE, in_copy
from pncbf_gym.simulation.snapshot.world.files import WRITING

_EVENTS = {
    "write the file": "open os.truncate",
    "change the file or folder": "os.mkdir os.remove os.rmdir os.rename os.link os.symlink os.chmod os.chown os.utime",
    "change the working folder to": "os.chdir",
    "map a file for writing": "mmap.__new__",
    "open the database": "sqlite3.connect",
    "start the program": "subprocess.Popen os.system os.exec os.posix_spawn os.startfile",
    "start a process": "os.fork os.forkpty os.spawn",
    "send a signal": "os.kill os.killpg",
    "start a thread": "_thread.start_new_thread _thread.start_joinable_thread",
    "use a socket": "socket.bind socket.connect socket.sendto socket.sendmsg",
    "look up the host": "socket.getaddrinfo socket.gethostbyname",
    "write to the system's log": "syslog.syslog",
    "read from the keyboard": "builtins.input",
}
_ACTS = {event: act for act, events in _EVENTS.items() for event in events.split()}


def _is_harmless(event: str, arguments: tuple[Any, ...]) -> bool:
    if event == "open":
        path, _, flags = arguments
        return not flags & WRITING or isinstance(path, int) or path == os.devnull
    if event == "mmap.__new__":
        return arguments[0] == -1 or arguments[2] in (mmap.ACCESS_READ, mmap.ACCESS_COPY)
    if event == "sqlite3.connect":
        return arguments[0] == ":memory:" or str(arguments[0]).endswith("?mode=ro")
    return False


def _watch(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _ACTS and INSIDE.copy is not None and not _is_harmless(event, arguments) and in_copy():
        act = _ACTS[event]
        if arguments and isinstance(arguments[0], str | os.PathLike):
            act += f" {arguments[0]}"
        raise refusal_of_act(f"{act} (audit event {event})")


@cache
def start_watching() -> None:
    """Add the hook, once. Python has no way to remove it, so a process that uses no copy never gets it."""
    sys.addaudithook(_watch)
