"""Call MuJoCo from machine code, so that an error in it returns to the caller. By default it ends the process.

This is how MuJoCo's Python bindings do it: a handler for this thread alone, which jumps back out of the library.
"""

import ctypes
from functools import cache
from pathlib import Path
from string import Template

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import function_address
from pncbf_gym.compiled.program import load

# This is all that a step reads: applied forces, mocap poses, active constraints and the solver's first guess too.
EVERYTHING = int(mujoco.mjtState.mjSTATE_INTEGRATION)
SLEEP = int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0))  # This flag lets bodies fall asleep, where MuJoCo has it.

# `run(function, model, data, failed)` calls `function(model, data)`, and sets `*failed` if MuJoCo reports an error.
# If a Python callback of the user's was the cause, its exception is cleared.
_TEXT = Template("""
define internal void @handler(i32* %message) {
  %level = load i32, i32* %message
  %fatal = icmp sge i32 %level, $fatal
  br i1 %fatal, label %leave, label %ignore
leave:
  %place = call i8* inttoptr (i64 $get to i8* (i64)*)(i64 $key)
  call void inttoptr (i64 $longjmp to void (i8*, i32)*)(i8* %place, i32 1)
  unreachable
ignore:
  ret void
}
define void @run(void (i8*, i8*)* %function, i8* %model, i8* %data, i64* %failed) {
  %place = alloca i8, i64 1024, align 64
  %kept = call i32 inttoptr (i64 $set to i32 (i64, i8*)*)(i64 $key, i8* %place)
  call void inttoptr (i64 $install to void (void (i32*)*)*)(void (i32*)* @handler)
  %jumped = call i32 inttoptr (i64 $setjmp to i32 (i8*)*)(i8* %place) returns_twice
  %first = icmp eq i32 %jumped, 0
  br i1 %first, label %try, label %caught
try:
  call void %function(i8* %model, i8* %data)
  br label %done
caught:
  %held = call i32 inttoptr (i64 $acquire to i32 ()*)()
  call void inttoptr (i64 $clear to void ()*)()
  call void inttoptr (i64 $release to void (i32)*)(i32 %held)
  store volatile i64 1, i64* %failed
  br label %done
done:
  call void inttoptr (i64 $install to void (void (i32*)*)*)(void (i32*)* null)
  ret void
}
""")
_PYTHON_API = {
    "get": "PyThread_tss_get",
    "set": "PyThread_tss_set",
    "acquire": "PyGILState_Ensure",
    "clear": "PyErr_Clear",
    "release": "PyGILState_Release",
}


@cache
def library() -> ctypes.CDLL:
    """Return the MuJoCo library that the Python bindings have loaded."""
    folder = Path(mujoco.__file__).parent
    patterns = ("libmujoco.so*", "libmujoco.*dylib", "mujoco.dll")
    return ctypes.CDLL(str(next(path for pattern in patterns for path in folder.glob(pattern))))


def address_of(name: str) -> int:
    """Return the address of one of MuJoCo's functions."""
    return function_address(library(), name)


def alarms(data: mujoco.MjData) -> Array:
    """Return MuJoCo's counts of a full arena and of numbers that have blown up, after which it restarts the simulation.

    MuJoCo writes a warning to MUJOCO_LOG.TXT only if the count was 0. So a simulator sets the counts to 1, and takes
    any other value for a failure.
    """
    return np.asarray(data.warning.number[int(mujoco.mjtWarning.mjWARN_CONTACTFULL) :])


def contact_addresses(data: mujoco.MjData) -> dict[str, int]:
    """Return where an MjData keeps its number of contacts and their geoms and flexes, and the bytes of one contact.

    The layout differs between versions of MuJoCo. The data must have no contacts, and is left with none.
    """
    # The bindings give no address of a plain field, so the number is changed and the change is looked for.
    length = (data.energy.ctypes.data - data._address) // 4
    fields = np.ctypeslib.as_array((ctypes.c_int32 * length).from_address(data._address))
    before = fields.copy()
    data.ncon = 2
    (place,) = np.flatnonzero(fields != before)
    geoms = data.contact.geom
    flexes = data.contact.flex
    data.ncon = 0
    return {
        "ncon": data._address + 4 * int(place),
        "contact_geom": geoms.ctypes.data,
        "contact_flex": flexes.ctypes.data,
        "contact_stride": geoms.strides[0],
    }


@cache
def guard() -> tuple[int, object]:
    """Return the address of `run`, and the owner of its memory. This raises where it cannot work, as on Windows."""
    if hasattr(library(), "_mjPRIVATE_setTlsLogHandler"):  # This handler gets warnings too, with their level first.
        install = address_of("_mjPRIVATE_setTlsLogHandler")
        fatal = int(mujoco.mjtLogLevel.mjLOG_ERROR)
    else:
        install = address_of("_mjPRIVATE__set_tls_error_fn")
        fatal = -(2**31)
    names = {key: function_address(ctypes.pythonapi, name) for key, name in _PYTHON_API.items()}
    names |= {name: function_address(ctypes.CDLL(None), f"_{name}") for name in ("setjmp", "longjmp")}
    key = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_tss_alloc", ctypes.pythonapi))()
    if ctypes.pythonapi.PyThread_tss_create(ctypes.c_void_p(key)):
        raise OSError("there is no room for a thread's own value")
    return load(_TEXT.substitute(names, install=install, fatal=fatal, key=key), False)
