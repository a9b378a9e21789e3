"""Runs that are split into jobs: on other processes, with a worker lost, and after an interruption."""

import importlib
import os
import pickle
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path
from types import ModuleType

import gymnasium as gym
import pytest

from pncbf_gym import InputError, PncbfError, System, evaluate, verify
from pncbf_gym.envs import SystemEnv
from pncbf_gym.episodes.experiment import Experiment
from pncbf_gym.episodes.jobs import Job, Workers, run_jobs
from pncbf_gym.packing import packed

OWN = """
import numpy as np
from pncbf_gym import Barrier, System

def drift(x):
    return x[1], -0.1 * x[1]

class Careless(Barrier):
    def evaluate(self, x):
        return np.column_stack([x[:, 0] + 0.3 * x[:, 1] - 1, -x[:, 0] - 0.3 * x[:, 1] - 1])

box = {"control_limits": (-1, 1), "state_box": ([-1, -1], [1, 1]), "dt": 0.1, "episode_steps": 12}
sledge = System("Sledge", drift, lambda x: (0, 1), lambda x: (x[0] - 1, -x[0] - 1), **box)
"""
SHORT = {"shield": False, "samples": 50, "generations": 1, "progress": False}


@pytest.fixture
def own(tmp_path, monkeypatch):
    """A module that no worker can import, since its file is gone."""
    (tmp_path / "sledges.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    import sledges

    (tmp_path / "sledges.py").unlink()
    yield sledges.sledge, sledges.Careless(sledges.sledge)
    del sys.modules["sledges"]


def untimed(results):
    return {name: row | {"step_microseconds": 0} for name, row in results.items()}


def die_once(marker, value):
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return value, os.getpid()


def test_a_users_system_travels_a_lost_workers_jobs_run_again_and_the_result_is_the_same(own, tmp_path):
    jobs = [Job("die", die_once, (tmp_path / "died", value)) for value in range(4)]
    values, processes = zip(*run_jobs(jobs, Workers(2), None, disable=True), strict=True)
    assert values == (0, 1, 2, 3)
    assert os.getpid() not in processes

    alone = verify(*own, episodes=2500, **SHORT)
    assert 0 < alone["bound"]["failures"] < 2500
    assert verify(*own, episodes=2500, workers=2, **SHORT) == alone
    options = {"episodes": 1100, "shield": False, "starts": "box", "agent": lambda x: x[..., 1:]}
    assert untimed(evaluate(*own, workers=2, **options)) == untimed(evaluate(*own, **options))


def test_a_result_that_holds_a_users_function_is_kept(own, tmp_path):
    jobs = [Job("echo", max, ([sys.modules["sledges"].drift],))]
    for workers in (2, 1):
        [drift] = run_jobs(jobs, Workers(workers), tmp_path / "kept", disable=True)
        assert drift([0, 10]) == (10, -1)


def test_an_interrupted_run_resumes_but_not_with_another_agent(own, monkeypatch):
    whole, batches, run = verify(*own, episodes=3000, **SHORT), [], Experiment.failures

    def interrupted(experiment, count, seed):
        batches.append(seed)
        if len(batches) == 3:
            raise KeyboardInterrupt
        return run(experiment, count, seed)

    monkeypatch.setattr(Experiment, "failures", interrupted)
    with pytest.raises(KeyboardInterrupt):
        verify(*own, episodes=3000, **SHORT)
    assert len(set(batches)) == 3
    verify(*own, episodes=3000, agent="jitter", **SHORT)
    assert len(batches) == 6
    assert verify(*own, episodes=3000, **SHORT) == whole
    assert len(batches) == 8  # One that was done ran again, as a check.


@pytest.mark.parametrize("change", [None, "starts", "agent", "length", "resume"])
def test_evaluate_resumes_aloud_and_only_what_would_come_out_the_same(own, change, monkeypatch, capsys):
    (sledge, barrier), run, calls, now = own, Experiment.outcome, [], {"starts": 0.0, "agent": 0.0, "length": 12}

    def starts(rng, count):
        return rng.uniform(0, 0.1, (count, 2)) + now["starts"]

    def evaluated(**options):
        env = gym.wrappers.TimeLimit(SystemEnv(System("Sledge", *functions, sample_start=starts, **box)), now["length"])
        agent = lambda x: now["agent"] * (x[1] > 0.05)  # noqa: E731
        return untimed(evaluate(env, barrier, system=sledge, agent=agent, episodes=64, shield=False, **options))

    def interrupted(experiment, *arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(experiment, *arguments)

    functions, box = (
        (lambda x: (x[1], -0.1 * x[1]), lambda x: (0, 1), lambda x: (x[0] - 1, -x[0] - 1)),
        sys.modules["sledges"].box,
    )
    monkeypatch.setattr(Experiment, "outcome", interrupted)
    with pytest.raises(KeyboardInterrupt), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        evaluated()
    now |= {"starts": {"starts": 0.5}, "agent": {"agent": 1.0}, "length": {"length": 5}}.get(change, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = evaluated(resume=change != "resume")
        assert ("Resuming: 2 of 4" in capsys.readouterr().err) == (change is None)
        assert found == evaluated()


def test_a_library_on_the_path_is_not_sent_with_the_jobs(tmp_path, monkeypatch):
    files = {"listed/__init__.py": "def one(): pass", "listed-1.dist-info/RECORD": "listed/__init__.py,,"}
    files |= {"built/__init__.py": "def one(): pass", "mine.py": "def one(): pass"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "built.core", extension := ModuleType("built.core"))
    extension.__file__ = str(tmp_path / "built" / "core.so")
    for name, travels in (("listed", False), ("built", False), ("mine", True)):
        function = importlib.import_module(name).one
        assert (pickle.loads(packed(function)) is not function) == travels
        del sys.modules[name]


def test_an_env_travels_with_what_was_changed_by_hand():
    env = gym.make("InvertedPendulum-v5")
    env.unwrapped.model.opt.gravity[2] = -3
    assert pickle.loads(packed(env)).unwrapped.model.opt.gravity[2] == -3


def test_bad_workers_are_named():
    for options in ({"workers": 0}, {"ray": 6379}):
        with pytest.raises(InputError, match=next(iter(options))):
            evaluate("DoubleIntegrator", **options)
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        evaluate("DoubleIntegrator", agent=lambda x: x[..., :1] * lock.locked(), workers=2)


@pytest.mark.slow
def test_workers_that_always_die_end_the_run():
    with pytest.raises(PncbfError, match="died 4 times"):
        run_jobs([Job("die", os._exit, (1,))], Workers(2), None, disable=True)


@pytest.fixture
def nodes(monkeypatch):
    """Two nodes of one core each, as the processes that run them, and the cluster's address."""
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "Run this with make test-ray."
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    monkeypatch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
    address, folder = "127.0.0.1:6379", tempfile.mkdtemp()  # The path of a socket must be short.
    start = [Path(sys.executable).with_name("ray"), "start", "--block", "--num-cpus=1", "--disable-usage-stats"]
    start += ["--node-ip-address=127.0.0.1", "--object-store-memory=100000000"]
    head = ["--head", "--port=6379", "--include-dashboard=false", f"--temp-dir={folder}"]
    running = []
    try:
        for options in (head, [f"--address={address}"]):
            running.append(
                subprocess.Popen(
                    start + options,
                    stdout=subprocess.PIPE,
                    text=True,
                    start_new_session=True,
                    env=os.environ | {"NODE": str(len(running)), "PYTHONUNBUFFERED": "1"},
                )
            )
            assert any("Ray runtime started" in line for line in running[-1].stdout)
        yield running, address
    finally:
        for node in reversed(running):
            node.terminate()
            node.wait()
        shutil.rmtree(folder, ignore_errors=True)


@pytest.mark.cluster
def test_a_cluster_that_loses_a_node_gives_the_same_result(nodes, own, tmp_path):
    (running, address), log = nodes, tmp_path / "log"
    log.touch()

    def agent(x):
        if (node := os.environ.get("NODE")) is not None:
            with log.open("a") as stream:
                stream.write(node)
            time.sleep(60 if node == "1" and log.read_text().count("1") == 18 else 0.1)  # It waits to be stopped.
        return 1 - 2.0 * (x[..., 1:] < 0)

    def stop_the_second_node_within_a_job():
        while log.read_text().count("1") < 18 and not finished.is_set():  # A job takes 12 steps.
            time.sleep(0.02)
        os.killpg(running[1].pid, signal.SIGKILL)

    finished, stopper = threading.Event(), threading.Thread(target=stop_the_second_node_within_a_job)
    stopper.start()
    try:
        report = verify(*own, agent=agent, episodes=24 * 1024, ray=address, **SHORT)
    finally:
        finished.set()
        stopper.join()
    assert report == verify(*own, agent=agent, episodes=24 * 1024, **SHORT)
    assert report["bound"]["failures"] > 0
    steps = log.read_text()
    assert steps.count("1") == 18
    assert steps.count("0") >= 23 * 12  # The job that was cut off ran again.
