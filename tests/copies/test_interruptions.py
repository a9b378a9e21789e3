"""Copies nest, and Ctrl-C at any bytecode leaves no lock held, no name swapped and no guard up."""

import builtins
import gc
import itertools
import sys
import threading
from contextlib import ExitStack, suppress

import gymnasium as gym
import pytest

from pncbf_gym.simulation.snapshot import TURN, Copy, Snapshot, Turn, contextmanager, in_copy

COUNT = 0
LOG = []


class Counting(gym.Env):
    def step(self, action):
        global COUNT
        COUNT += 1
        LOG.append(action)
        return COUNT


def is_free():
    results = []
    thread = threading.Thread(target=lambda: results.append(TURN.acquire(blocking=False) and not TURN.release()))
    thread.start()
    thread.join()
    return results == [True]


def interrupted(function, moment):
    """Call `function`, with a KeyboardInterrupt before one of its bytecodes. Return whether it got that far."""
    count = itertools.count()

    def trace(frame, event, argument):
        frame.f_trace_opcodes = True
        if event == "opcode" and next(count) == moment:
            raise KeyboardInterrupt(frame.f_code.co_filename)
        return trace

    sys._getframe().f_trace_opcodes = True  # Python 3.12 sends no such events until a running frame has asked.
    gc.disable()  # Python would discard an interrupt in the finaliser of an earlier test's garbage.
    sys.settrace(trace)
    try:
        function()
    except KeyboardInterrupt as error:
        return error
    finally:
        sys.settrace(None)
        gc.enable()
    assert next(count) <= moment, "The interrupt was swallowed."
    return None


def moments(function):
    """Yield the exception after each interrupted call. Of the guard's many like patches, a sample is enough."""
    moment = 0
    while error := interrupted(function, moment):
        yield error
        moment += 23 if error.args[0].endswith("diversions.py") else 1


@contextmanager
def through_a_generator(copy):
    with copy as env:
        yield env


@pytest.mark.parametrize("way", ["alone", "nested", "through a generator", "in a turn"])
def test_an_interrupt_anywhere_in_a_with_statement_leaves_nothing_behind(way):
    outer = Copy(snapshot := Snapshot(Counting()))
    inner = Copy(snapshot)
    before = COUNT, id(LOG), id(builtins.open), id(sys.stdout), id(threading.Thread.start)

    def use():
        with through_a_generator(outer) if way == "through a generator" else outer as env:
            env.step(1)
            if way == "nested":
                with inner as env:
                    env.step(2)

    def use_in_a_turn():
        with Turn():
            use()

    use()
    tried = 0
    for _ in moments(use_in_a_turn if way == "in a turn" else use):
        tried += 1
        assert (COUNT, id(LOG), id(builtins.open), id(sys.stdout), id(threading.Thread.start)) == before
        assert (LOG, in_copy(), is_free()) == ([], False, True)
    assert tried > 300


def test_an_interrupted_snapshot_leaves_a_scope_that_can_be_used():
    env = Counting()
    scope = Snapshot(env).scope

    def look():
        scope.forget()
        Snapshot(env, scope)

    for _ in moments(look):
        with Copy(Snapshot(env, scope)) as copy:
            copy.step(1)
        assert (COUNT, LOG, is_free()) == (0, [], True)


def test_copies_nest_and_may_be_entered_again():
    first = Copy(snapshot := Snapshot(Counting()))
    second = Copy(snapshot)
    with first as env, ExitStack() as stack:
        counts = [env.step(0), env.step(0)]
        counts.append(stack.enter_context(second).step(0))
        with first, first:
            counts.append(env.step(0))
        counts.append(second.env.step(0))
        with suppress(ValueError), TURN, first:
            raise ValueError
        stack.close()
        counts.append(env.step(0))
    assert (counts, COUNT, is_free()) == ([1, 2, 1, 3, 2, 4], 0, True)


def test_between_the_copies_of_one_turn_the_guard_stays_up_and_absorbs_nothing(tmp_path):
    copy = Copy(Snapshot(Counting()))
    real = builtins.open
    with Turn():
        for name in ("first", "second"):
            with copy:
                (tmp_path / f"{name} draft").touch()
            assert builtins.open is not real
            (tmp_path / name).touch()
    assert builtins.open is real
    assert {path.name for path in tmp_path.iterdir()} == {"first", "second"}
