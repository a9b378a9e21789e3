"""The table of the functions that a copy may not call, and of what it calls in their place.

A place is a module, or `module:name` for a class or a dictionary in one. Only modules that are loaded count. A
substitute is called with the real function, and then with the arguments.
"""

import logging
from collections.abc import Callable
from typing import Any

from pncbf_gym.simulation.snapshot.refusals import refusal_of_act
from pncbf_gym.simulation.snapshot.world import databases, displays, files, threads
from pncbf_gym.simulation.snapshot.world.diversions import Real
from pncbf_gym.simulation.snapshot.world.outlets import Blank, Outlet

Substitute = Callable[..., Any]


def _giving(result: object) -> Substitute:
    return lambda *arguments, **options: result


def _all(substitute: Substitute, names: str) -> dict[str, Substitute]:
    return dict.fromkeys(names.split(), substitute)


def _send(real: Real, socket: object, content: bytes, *arguments: object) -> int:
    return len(content)


def _receive(*arguments: object, **options: object) -> None:
    raise refusal_of_act("read from a socket")


def _refuse(real: Real, *arguments: object, **options: object) -> None:
    raise refusal_of_act(f"call os.{real.__name__}")


def _register(real: Real, function: object, /, *arguments: object, **options: object) -> Any:
    return function


def silent_logger(name: str | None = None) -> logging.Logger:
    """Return a logger that nothing else has, so that a copy may change its handlers."""
    logger = logging.Logger(name or "root")
    logger.disabled = True
    return logger


def _get_logger(real: Real, name: str | None = None) -> logging.Logger:
    return silent_logger(name)


_skip = _giving(None)
_display = _giving(Blank("a display"))
_recorder = _giving(Blank("a recorder"))
_server = _giving(Outlet("a server"))

_FILES = {
    "builtins": {"open": files.open_file},
    "io": {"open": files.open_file},
    "os": {
        "open": files.open_descriptor,
        "dup": files.duplicate,
        "pipe": files.pipe,
        "close": files.close,
        "write": files.write,
        "writev": files.write_parts,
        "pwrite": files.write_at,
        "lseek": files.seek,
        "utime": files.set_times,
        "mkdir": files.make_folder,
        "listdir": files.list_folder,
        "scandir": files.scan_folder,
        "system": threads.run_command,
        **_all(files.status, "stat lstat"),
        **_all(files.remove, "remove unlink rmdir"),
        **_all(files.rename, "rename replace"),
        **_all(files.read, "read readv"),
        **_all(_skip, "fsync fdatasync chmod chown link symlink truncate ftruncate setxattr posix_fallocate"),
        # Python has no audit event for these, so nothing else would stop them.
        **_all(_refuse, "pwritev sendfile splice copy_file_range closerange mkfifo mknod"),
    },
    "shutil": {"rmtree": files.remove_tree, "copyfile": files.copy_file, **_all(_skip, "copystat copymode")},
    "tempfile": {"_TemporaryFileWrapper": files.temporary_file},
    # These took their own reference to `open` when they were imported.
    "bz2": {"_builtin_open": files.open_file},
    "tarfile": {"bltn_open": files.open_file},
    "numpy.lib._datasource:_file_openers._file_openers": {None: files.open_file},
}
_RECORDERS = {
    "logging": {"getLogger": _get_logger, "basicConfig": _skip},
    "logging:Logger": {"handle": _skip},
    "sqlite3": {"connect": databases.connect},
    "shelve": {"open": _giving(Outlet("a shelf"))},
    "h5py": {"File": files.open_hdf5},
    "torch": {"save": files.save_to_path},
    "torch.utils.tensorboard": {"SummaryWriter": _recorder},
    "imageio": {"get_writer": _recorder},
    "imageio.v2": {"get_writer": _recorder},
    "imageio_ffmpeg": {"write_frames": _recorder},
    "weakref:finalize": {"__init__": _skip},
    "atexit": {"register": _register},
}
_THREADS = {
    "time": {"sleep": threads.sleep},
    "threading:Thread": {"start": threads.start, "join": threads.join},
    "threading:Condition": {"wait": threads.wait},
    "queue:Queue": {"put": threads.put, "join": _skip},
    "concurrent.futures.thread:ThreadPoolExecutor": {"submit": threads.submit},
    "subprocess": {"Popen": threads.run_program},
}
_NETWORK = {
    "socket": {"create_connection": _server},
    "socket:socket": {
        **_all(_send, "send sendto"),
        **_all(_skip, "connect sendall shutdown"),
        **_all(_receive, "recv recv_into recvfrom"),
    },
    "urllib.request": {"urlopen": _server},
    "requests.sessions:Session": {"request": _server},
}
_DISPLAYS = {
    "mujoco": {
        "mjr_readPixels": displays.read_pixels,
        **_all(_display, "GLContext MjrContext MjvScene"),
        **_all(_skip, "mjr_render mjr_setBuffer mjr_overlay mjr_uploadTexture mjr_uploadHField mjr_uploadMesh"),
        **_all(_skip, "mjv_updateScene mjv_initGeom mjv_connector mjv_addGeoms mjv_defaultFreeCamera"),
        **_all(_skip, "mj_printData mj_printModel"),
        "mj_saveLastXML": files.save_xml,
        "mj_saveModel": files.save_model,
    },
    "mujoco:MjModel": {"from_xml_path": files.load_model},
    "mujoco:MjSpec": {"from_file": files.load_model},
    "mujoco:Renderer": {"__init__": displays.make_renderer, "render": displays.render, "update_scene": _skip},
    "mujoco.viewer": {"launch_passive": _display},
    "gymnasium.envs.mujoco.mujoco_rendering:MujocoRenderer": {
        "render": displays.render_gymnasium,
        "_get_viewer": _display,
    },
    "dm_control.mujoco.engine:Physics": {
        "render": displays.render_physics,
        "_make_rendering_contexts": displays.make_contexts,
    },
    "dm_control.mujoco.engine:Camera": {"render": displays.render_camera},
    "robosuite.utils.binding_utils:MjSim": {"render": displays.render_robosuite},
    "robosuite.utils.binding_utils:MjRenderContext": {"__init__": displays.make_robosuite_context},
    "matplotlib.pyplot": {
        "figure": displays.make_figure,
        **_all(_display, "gcf gca"),
        **_all(_skip, "show pause close ion ioff"),
    },
    "pygame.display": {"set_mode": displays.make_window, **_all(_skip, "flip update quit")},
    "cv2": {
        "imwrite": _giving(True),
        "VideoWriter": _recorder,
        "waitKey": _giving(-1),
        **_all(_skip, "imshow namedWindow moveWindow destroyWindow destroyAllWindows"),
    },
}

SUBSTITUTES: dict[str, Any] = _FILES | _RECORDERS | _THREADS | _NETWORK | _DISPLAYS
