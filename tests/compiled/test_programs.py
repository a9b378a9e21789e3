"""The compiler, its elementary functions and its derivatives, against Python and the C library."""

import math
import subprocess
import sys
from functools import cache

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numba.core import event

from pncbf_gym.compiled import cache as caching
from pncbf_gym.compiled import elementary
from pncbf_gym.compiled.derivatives import pull_back
from pncbf_gym.compiled.graph import apply
from pncbf_gym.compiled.jit import _Notice
from pncbf_gym.compiled.program import Program


@cache
def compiled(name):
    own = getattr(elementary, name, lambda x: apply(name, x))
    program = Program(lambda x, _: [own(x[0])], 1)
    return lambda x: program(np.array([[x]])).item()


@given(st.floats(-1e6, 1e6))
@example(math.pi)
def test_sine_and_cosine_are_the_c_librarys(x):
    assert compiled("sin")(x) == pytest.approx(math.sin(x), abs=1e-15)
    assert compiled("cos")(x) == pytest.approx(math.cos(x), abs=1e-15)


@given(st.floats(-700, 700))
def test_the_exponential_and_what_is_built_on_it_are_the_c_librarys(x):
    assert compiled("exp")(x) == pytest.approx(math.exp(x), rel=1e-15, abs=0)
    assert compiled("tanh")(x) == pytest.approx(math.tanh(x), rel=1e-12, abs=0)
    assert compiled("softplus")(x) == pytest.approx(np.logaddexp(0, x), rel=1e-15, abs=1e-15)


@given(st.floats(5e-324, 1e307))
@example(1 + 2**-52)
def test_the_logarithm_and_what_is_built_on_it_are_the_c_librarys(x):
    assert compiled("log")(x) == pytest.approx(math.log(x), rel=1e-15, abs=0)
    assert compiled("asinh")(-x) == pytest.approx(math.asinh(-x), rel=1e-11, abs=0)


@pytest.mark.parametrize("x", [math.inf, -math.inf, math.nan, 0.0, -1.0, 800.0, -800.0])
@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log"])
def test_the_ends_of_their_ranges_are_numpys(name, x):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(name)(x), getattr(np, name)(x), rtol=1e-14)


# Each step of a random formula joins two earlier values. All are smooth, and stay finite.
STEPS = {
    "sum": lambda a, b, lib: a + b,
    "product": lambda a, b, lib: a * lib.cos(b),
    "ratio": lambda a, b, lib: a / (1 + b * b),
    "root": lambda a, b, lib: lib.sqrt(1 + a * a) - b,
    "bell": lambda a, b, lib: lib.exp(-a * a) * lib.sin(b),
    "soft": lambda a, b, lib: lib.log(2 + a * a) + lib.arctan(b),
}
formulas = st.lists(
    st.tuples(st.sampled_from(list(STEPS)), st.integers(0, 99), st.integers(0, 99)), min_size=2, max_size=9
)


def evaluated(steps, inputs):
    values = list(inputs)
    for name, a, b in steps:
        values.append(STEPS[name](values[a % len(values)], values[b % len(values)], np))
    return values[-2:]


@settings(max_examples=30)
@given(formulas, st.integers(1, 9))
def test_any_formula_and_its_derivative_agree_with_numpy(steps, count):
    x = np.random.default_rng(count).normal(size=(count, 3))
    program = Program(lambda x, _: [*evaluated(steps, x), *pull_back(evaluated(steps, x), [1.0, -2.0], x)], 3)
    found = program(x)
    np.testing.assert_allclose(found[:, :2].T, evaluated(steps, x.T), rtol=1e-12, atol=1e-12)
    # A complex step gives a derivative with no error of truncation.
    slopes = [np.dot([1, -2], np.imag(evaluated(steps, (x + 1e-30j * axis).T))) / 1e-30 for axis in np.eye(3)]
    np.testing.assert_allclose(found[:, 2:].T, slopes, rtol=1e-10, atol=1e-10)
    np.testing.assert_array_equal(found, [program(row[None])[0] for row in x])


def test_each_kind_of_machine_has_a_folder_of_its_own(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    folders = [caching.cache_folder.__wrapped__()]
    assert llvm.get_process_triple() in folders[0].name
    assert llvm.get_host_cpu_name() in folders[0].name
    monkeypatch.setattr(caching, "processor", lambda: {"cpu": llvm.get_host_cpu_name(), "features": "+other"})
    folders.append(caching.cache_folder.__wrapped__())
    monkeypatch.setattr(llvm, "get_process_triple", lambda: "x86_64-pc-windows-msvc")
    assert len({*folders, caching.cache_folder.__wrapped__()}) == 3


def test_a_batch_is_filtered_in_a_thread_after_the_main_one_has_returned():
    program = """
import threading, numpy as np, pncbf_gym
safety, x = pncbf_gym.SafetyFilter("DoubleIntegrator"), np.zeros((4000, 2))
safety(x, np.ones(4000))
def late():
    threading.main_thread().join()
    print(safety(x, np.ones(4000))[0].sum())
threading.Thread(target=late).start()
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "4000.0\n"


def test_another_packages_numba_code_still_compiles():
    exec("def twice(x): return 2 * x", made := {})  # As the constructor of a jitclass is made.
    with event.install_listener("numba:compile", _Notice()):
        assert numba.njit(made["twice"])(2) == 4
