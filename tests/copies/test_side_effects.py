"""A copy never acts on the world. Loggers and recorders inside the filter see the real steps alone."""

import atexit
import bz2
import csv
import functools
import gc
import gzip
import io
import json
import logging
import multiprocessing
import os
import pickle
import queue
import re
import shelve
import shutil
import socket
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
import weakref
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from os import remove
from pathlib import Path

import cloudpickle
import gymnasium as gym
import imageio
import mujoco
import numpy as np
import pytest
from carts import XML, Cart, brake, drive, wall

from pncbf_gym import SafetyFilterWrapper
from pncbf_gym.simulation.snapshot import Copy, Snapshot, Uncopyable

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
FRAME = np.zeros((16, 16, 3), np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    Path("old/deep").mkdir(parents=True)
    Path("old/deep/kept.txt").write_text("kept")
    Path("log.json").write_text("[]")


def on_disk():
    """SQLite notes each reader of a database in the file that is left out."""
    paths = [path for path in (Path(), *Path().rglob("*")) if not path.name.endswith("-shm")]
    return {
        path: (path.stat().st_mtime_ns, path.stat().st_mode, path.is_file() and path.read_bytes()) for path in paths
    }


class Acting(Cart):
    """It calls `act(held)` in each step."""

    def __init__(self, act, held=None):
        super().__init__()
        self.act = act
        self.held = held

    def drive(self, action):
        super().drive(action)
        self.result = self.act(self.held)


def step_copies(env, steps=3):
    """Step two copies, let them be collected, and return the last result."""
    for _ in range(2):
        with Copy(Snapshot(env)) as copy:
            for _ in range(steps):
                copy.step([1.0])
    result = copy.result
    del copy
    gc.collect()
    return result


def append(_):
    with open("rows.csv", "a", newline="") as file:
        csv.writer(file).writerow([1, 2])
        file.flush()
        os.fsync(file.fileno())


def rewrite(_):
    rows = json.loads(Path("log.json").read_text())
    Path("log.new").write_text(json.dumps([*rows, 1]))
    os.replace("log.new", "log.json")


def episode_folder(_):
    os.makedirs("episodes", exist_ok=True)
    path = Path("episodes", str(len(os.listdir("episodes"))))
    path.mkdir()
    (path / "begun").touch()
    assert [each.name for each in path.iterdir()] == ["begun"]
    np.savez_compressed(path / "states", x=np.ones(3))
    assert np.load(path / "states.npz")["x"].sum() == 3


def move_folders(_):
    shutil.copytree("old", "new")
    shutil.rmtree("old")
    assert not Path("old/deep/kept.txt").exists()
    shutil.copytree("new", "old")
    shutil.rmtree("new")


def delete(_):
    if os.path.exists("old/deep/kept.txt"):
        remove("old/deep/kept.txt")


def descriptors(_):
    descriptor, name = tempfile.mkstemp()
    os.write(descriptor, b"row")
    os.close(descriptor)
    assert Path(name).read_bytes() == b"row"


def temporary(_):
    with tempfile.NamedTemporaryFile("w+") as file, tempfile.TemporaryDirectory() as path:
        file.write("row")
        file.flush()
        shutil.copy2(file.name, path)
        assert Path(path, Path(file.name).name).read_text() == "row"
    return tempfile.NamedTemporaryFile(), tempfile.TemporaryDirectory()


def archives(_):
    with gzip.open("a.gz", "at") as first, bz2.open("a.bz2", "wt") as second:
        first.write("row")
        second.write("row")
    with zipfile.ZipFile("a.zip", "a") as first, tarfile.open("a.tar", "w") as second:
        first.writestr(str(len(first.namelist())), "row")
        second.add("log.json")


def database(_):
    with closing(sqlite3.connect("rows.db")) as connection, connection:
        connection.execute("create table if not exists rows (x)")
        connection.execute("insert into rows values (1)")


def shelf(_):
    with shelve.open("shelf") as rows:
        rows[str(len(rows))] = 1


def new_handler(_):
    logger = logging.getLogger("episodes")
    handler = logging.FileHandler("episode.log", "w")
    logger.addHandler(handler)
    logger.warning("row")
    logger.removeHandler(handler)
    handler.close()


def in_a_thread(_):
    thread = threading.Thread(target=append, args=(None,))
    thread.start()
    thread.join()
    with ThreadPoolExecutor(2) as executor:
        return list(executor.map(rewrite, [None]))


def picture(_):
    import matplotlib.pyplot as plt

    figure, (axes, _) = plt.subplots(1, 2, figsize=(1, 1))
    axes.axis("off")
    figure.savefig("figure.png")
    plt.savefig("current.png")
    plt.close(figure)


def hdf5(_):
    import h5py

    with h5py.File("rows.h5", "a") as file:
        file.create_dataset(f"episode {len(file)}", data=np.ones(3))


def weights(_):
    pytest.importorskip("torch").save({"x": 1}, "weights.pt")


def video(_):
    imageio.mimsave("episode.mp4", [FRAME] * 2)
    imageio.mimsave("episode.gif", [FRAME] * 2)


ACTS = {
    **{act.__name__: act for act in (append, rewrite, episode_folder, move_folders, delete, descriptors, temporary)},
    **{act.__name__: act for act in (archives, database, shelf, new_handler, in_a_thread, picture, hdf5)},
    **{act.__name__: act for act in (weights, video)},
    "truncate": lambda _: open("log.json", "w").close(),
    "chmod": lambda _: Path("log.json").chmod(0o600),
    "np.save": lambda _: np.save("x.npy", np.ones(3)),
    "np.savetxt": lambda _: np.savetxt("x.txt", np.ones(3)),
    "tofile": lambda _: np.ones(3).tofile("x.bin"),
    "imwrite": lambda _: imageio.imwrite("frame.png", FRAME),
    "model": lambda _: mujoco.mj_saveModel(Cart().model, "model.mjb"),
    "subprocess": lambda _: subprocess.run(["touch", "touched"], check=True),
    "system": lambda _: os.system("touch touched"),
}


def cases(table):
    """`make test-simulators` installs h5py."""
    return [pytest.param(name, marks=pytest.mark.simulators if name == "hdf5" else ()) for name in table]


@pytest.mark.parametrize("name", cases(ACTS))
def test_a_copys_step_leaves_the_disk_alone_and_the_envs_does_not(name):
    env = Acting(ACTS[name])
    before = on_disk()
    step_copies(env, 2)
    assert on_disk() == before
    env.step([1.0])
    assert on_disk() != before


class Board:
    """It writes in a thread of its own, as TensorBoard's writer does."""

    def __init__(self):
        self.file = open("events", "w")  # noqa: SIM115
        self.rows = queue.Queue(2)
        self.worker = threading.Thread(target=self.drain, daemon=True)
        self.worker.start()

    def drain(self):
        while row := self.rows.get():
            self.file.write(row)
            self.file.flush()
            self.rows.task_done()

    def write(self, row):
        assert self.worker.is_alive()
        self.rows.put(row)
        self.rows.join()


class WritesWhenDropped:
    def write(self, row):
        self.row = row

    def __del__(self):
        if hasattr(self, "row"):
            Path("dropped").write_text(self.row)


class Reopens:
    """It cannot be copied by its attributes alone, so its own `__setstate__` runs."""

    def __new__(cls):
        return super().__new__(cls)

    def __init__(self):
        self.__setstate__(True)

    def __getstate__(self):
        return True

    def __setstate__(self, state):
        self.file = open("reopened", "w", buffering=1)  # noqa: SIM115

    def write(self, row):
        self.file.write(row)


def write(file):
    file.write("row\n")
    getattr(file, "flush", int)()


def logger_with_a_file():
    logger = logging.Logger("steps")
    logger.addHandler(logging.FileHandler("steps.log"))
    return logger


def table():
    connection = sqlite3.connect("rows.db")
    connection.execute("pragma journal_mode=wal")
    connection.execute("create table rows (x)")
    return connection


def insert(connection):
    connection.cursor().execute("insert into rows values (?)", (1,))
    connection.commit()


def growing_dataset():
    import h5py

    return h5py.File("rows.h5", "w").create_dataset("x", (0,), float, maxshape=(None,))


def extend(dataset):
    count = dataset.shape[0]
    if dataset.shape[0] <= count:
        dataset.resize(count + 1, axis=0)
    dataset[count] = 1.0
    dataset.file.flush()


HELD = {
    "text": (lambda: open("rows", "w"), write),  # noqa: SIM115
    "both ways": (lambda: open("rows", "a+"), write),  # noqa: SIM115
    "pickles": (lambda: open("rows", "wb", buffering=0), lambda file: pickle.dump(1, file)),  # noqa: SIM115
    "bound write": (lambda: open("rows", "w", buffering=1).write, lambda write: write("row\n")),  # noqa: SIM115
    "gzip": (lambda: gzip.open("rows.gz", "wt"), write),  # noqa: SIM115
    "descriptor": (lambda: os.open("rows", os.O_WRONLY | os.O_CREAT), lambda number: os.write(number, b"row")),
    "writev": (lambda: os.open("rows", os.O_WRONLY | os.O_CREAT), lambda number: os.writev(number, [b"r", b"ow"])),
    "pwrite": (lambda: os.open("rows", os.O_WRONLY | os.O_CREAT), lambda number: os.pwrite(number, b"row", 2)),
    "temporary file": (lambda: tempfile.NamedTemporaryFile("w+"), write),  # noqa: SIM115
    "closed temporary file": (tempfile.NamedTemporaryFile, lambda file: file.close()),
    "temporary folder": (tempfile.TemporaryDirectory, lambda folder: folder.cleanup()),
    "finalize": (lambda: weakref.finalize(Cart, os.remove, os.path.abspath("log.json")), lambda finish: finish()),
    "csv": (lambda: csv.DictWriter(open("rows", "w", buffering=1), ["x"]), lambda rows: rows.writerow({"x": 1})),  # noqa: SIM115
    "logger": (logger_with_a_file, lambda logger: logger.warning("row")),
    "handler": (lambda: logging.FileHandler("rows"), lambda handler: handler.emit(logging.makeLogRecord({}))),
    "thread": (Board, write),
    "executor": (ThreadPoolExecutor, lambda executor: executor.submit(append, None).result()),
    "setstate": (Reopens, write),
    "sqlite": (table, insert),
    "hdf5": (growing_dataset, extend),
    "memmap": (lambda: np.memmap("rows", float, "w+", shape=3), lambda rows: (rows.fill(1), rows.flush())),
    "gif": (lambda: imageio.get_writer("rows.gif"), lambda writer: (writer.append_data(FRAME), writer.close())),
}


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("name", cases(HELD))
def test_what_an_env_holds_open_is_written_by_that_env_alone(name):
    make, act = HELD[name]
    env = Acting(act, make())
    before = on_disk()
    step_copies(env)
    with Copy(pickle.loads(cloudpickle.dumps(Snapshot(env)))) as copy:
        copy.step([1.0])
    assert on_disk() == before
    env.step([1.0])
    assert on_disk() != before


def replace_recorder(_):
    recorder = WritesWhenDropped()
    recorder.write("row")
    recorder.itself = recorder
    weakref.finalize(recorder, Path("finalised").touch)
    atexit.register(Path("at exit").touch)
    return recorder


@pytest.mark.parametrize("act", [write, replace_recorder])
def test_no_finaliser_of_a_copy_runs(act):
    env = Acting(act, WritesWhenDropped())
    before = on_disk(), atexit._ncallbacks()
    step_copies(env)
    assert (on_disk(), atexit._ncallbacks()) == before


def test_a_real_finaliser_acts_though_the_collector_runs_inside_a_copy():
    copy = Copy(Snapshot(Cart()))
    recorder = WritesWhenDropped()
    recorder.write("row")
    recorder.itself = recorder
    with copy:
        del recorder
        gc.collect()
    assert Path("dropped").read_text() == "row"


def test_only_the_real_env_prints_and_logs(capfd, caplog):
    def chatter(stream):
        print("a")
        sys.stdout.buffer.write(b"")
        print("b", file=stream, flush=True)
        os.write(1, b"c\n")
        logging.getLogger("steps").warning("d")
        logging.warning("e")

    env = Acting(chatter, sys.stdout)
    step_copies(env)
    assert (capfd.readouterr().out, caplog.messages) == ("", [])
    env.step([1.0])
    assert (capfd.readouterr().out.split(), caplog.messages) == (["a", "b", "c"], ["d", "e"])


@pytest.mark.parametrize("is_held", [True, False])
def test_a_copy_sends_nothing(is_held):
    def send(held):
        if is_held:
            return held.sendto(b"row", address)
        with socket.socket(type=socket.SOCK_DGRAM) as new:
            new.connect(address)
            return new.send(b"row")

    with socket.socket(type=socket.SOCK_DGRAM) as server, socket.socket(type=socket.SOCK_DGRAM) as client:
        server.bind(("127.0.0.1", 0))
        address = server.getsockname()
        env = Acting(send, client)
        step_copies(env)
        env.step([1.0])
        assert server.recv(9) == b"row"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.recv(9)


def test_a_copy_reads_on_from_where_its_env_is_in_a_file_or_a_table():
    Path("gusts").write_text("1\n2\n3\n4\n5\n")
    with open("gusts") as file:
        env = Acting(lambda file: float(file.readline()), file)
        env.step([1.0])
        assert step_copies(env) == 4
        assert file.readline() == "2\n"
    with closing(table()) as connection:
        env = Acting(lambda rows: insert(rows) or rows.execute("select count(*) from rows").fetchone(), connection)
        env.step([1.0])
        assert step_copies(env) == (4,)
        assert connection.execute("select count(*) from rows").fetchone() == (1,)


def test_a_copy_loads_the_model_that_it_has_written():
    def rebuild(_):
        Path("scene.xml").write_text(XML.format(world="", flags="", motor="", gravity=-3))
        return mujoco.MjModel.from_xml_path("scene.xml").opt.gravity[2]

    Path("scene.xml").write_text("<mujoco/>")
    assert step_copies(Acting(rebuild)) == -3
    assert Path("scene.xml").read_text() == "<mujoco/>"


@functools.cache
def the_log():
    return open("lazy", "w")


def test_a_log_that_a_copy_is_first_to_open_is_still_the_real_envs_to_open():
    env = Acting(lambda _: write(the_log()))
    step_copies(env)
    env.step([1.0])
    the_log().close()
    the_log.cache_clear()
    assert Path("lazy").read_text() == "row\n"


def test_a_copy_does_not_sleep():
    began = time.monotonic()
    step_copies(Acting(lambda _: time.sleep(20)))
    assert time.monotonic() - began < 20


def test_a_copy_does_not_move_a_descriptor_of_the_real_env():
    descriptor = os.open("log.json", os.O_RDWR)
    step_copies(Acting(lambda number: os.lseek(number, 1, os.SEEK_SET), descriptor))
    assert os.read(descriptor, 2) == b"[]"
    os.close(descriptor)


def solve_outside(_):
    subprocess.run(["touch", "log.json"])
    return Path("log.json").read_text()


def poll(event):
    while not event.is_set():
        time.sleep(0.01)


REFUSED = {
    "write the file raw": (lambda _: io.FileIO("raw", "w"), int),
    "map a file": (lambda _: np.memmap("log.json", np.uint8, "r+"), int),
    "read from the program": (lambda _: float(subprocess.check_output(["echo", "1"])), int),
    "and then read": (solve_outside, int),
    "call os.mkfifo": (lambda _: os.mkfifo("pipe"), int),
    "call os.sendfile": (lambda pair: os.sendfile(*pair, 0, 2), lambda: (1, os.open("log.json", os.O_RDONLY))),
    "start a process": (lambda _: os.fork(), int),
    r"Connection \(the attribute 'held'\)": (lambda pipe: pipe.recv(), lambda: multiprocessing.Pipe()[0]),
    "sleep until": (poll, threading.Event),
    "wait for another thread": (lambda replies: replies.get(), queue.Queue),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_absorbed_is_refused_with_its_name(words, monkeypatch):
    monkeypatch.setattr("pncbf_gym.simulation.snapshot.world.threads._PATIENCE", 0.05)
    act, make = REFUSED[words]
    before = on_disk()
    with pytest.raises(Uncopyable, match=rf"Acting\.drive tried to .*{words}.*in_copy.*from_observations"):
        step_copies(Acting(act, make()))
    assert on_disk() == before


def test_the_remedy_for_such_an_act_works():
    with pytest.raises(Uncopyable) as refusal:
        step_copies(Acting(lambda _: io.FileIO("raw", "w")))
    first, condition = re.findall("`(.*?)`", str(refusal.value))
    exec(f"{first}\nimport io\ndef act(_):\n    {condition}\n        io.FileIO('raw', 'w').close()", names := {})
    step_copies(env := Acting(names["act"]))
    assert not Path("raw").exists()
    env.step([1.0])
    assert Path("raw").exists()


def test_an_env_that_a_thread_may_feed_from_a_connection_is_refused():
    with pytest.raises(Uncopyable, match="a thread and a connection"):
        Snapshot(Acting(write, (Board(), multiprocessing.Pipe())))


def test_another_thread_acts_while_a_copy_is_in_use(capsys):
    entered = threading.Lock()
    entered.acquire()

    def other():
        with entered:
            Path("other").write_text("row")
            print("other")

    thread = threading.Thread(target=other, daemon=True)
    thread.start()
    with Copy(Snapshot(Cart())):
        entered.release()
        while thread.is_alive():
            os.sched_yield()
    assert (Path("other").read_text(), capsys.readouterr().out) == ("row", "other\n")


FRESH_PROCESS = """
import builtins, os, sys
from carts import Cart
from pncbf_gym.simulation.snapshot import Copy, Snapshot

class Late(Cart):
    def drive(self, action):
        import imageio_ffmpeg, jitted
        imageio_ffmpeg.write_frames("late.mp4", (16, 16)).send(None)
        super().drive(jitted.halved(action[0]))

before = builtins.open, os.stat, sys.stdout
with Copy(Snapshot(Late())) as env:
    env.step([1.0])
assert all(old is new for old, new in zip(before, (builtins.open, os.stat, sys.stdout)))
print(sum(sys.modules["jitted"].halved.stats.cache_hits.values()))
"""


def test_imports_and_compilers_keep_their_caches_inside_a_copy():
    Path("jitted.py").write_text("import numba\n@numba.njit(cache=True)\ndef halved(x):\n    return x / 2\n")
    dropped = ("NUMBA_CACHE_DIR", "PYTHONDONTWRITEBYTECODE", "PYTHONPYCACHEPREFIX")
    variables = {name: value for name, value in os.environ.items() if name not in dropped}
    variables["PYTHONPATH"] = os.pathsep.join(map(str, [Path(__file__).parents[2], *sys.path]))
    hits = [subprocess.check_output([sys.executable, "-c", FRESH_PROCESS], env=variables) for _ in range(2)]
    assert hits == [b"0\n", b"1\n"]
    assert list(Path("__pycache__").glob("jitted.*.pyc"))
    assert not Path("late.mp4").exists()


class LogsAndPushes(gym.Wrapper):
    """Its rows are written every 25 steps, and its summary at a reset."""

    def __init__(self, env):
        super().__init__(env)
        self.rows = []

    def reset(self, **options):
        with open("resets", "a") as file:
            file.write("reset\n")
        return self.env.reset(**options)

    def step(self, action):
        self.unwrapped.data.qfrc_applied[0] = 1.0 * (self.unwrapped.data.qpos[0] < 0.1)
        result = self.env.step(action)
        self.rows.append(result[0][0])
        if len(self.rows) % 25 == 0:
            np.savetxt(f"rows_{len(os.listdir())}", self.rows)
        return result


def test_a_wrapper_that_acts_and_rarely_logs_works_inside_the_filter():
    places, _ = drive(SafetyFilterWrapper(LogsAndPushes(Cart()), h=wall, backup=brake), 30)
    assert 0.25 < places.max() <= 0.3
    (path,) = Path().glob("rows_*")
    np.testing.assert_array_equal(np.loadtxt(path), places[:25])
    assert Path("resets").read_text() == "reset\n"
