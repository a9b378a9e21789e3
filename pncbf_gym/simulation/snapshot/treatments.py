"""How a snapshot writes each kind of object.

An env is pickled by its attributes, whatever its class says: many would be built anew from their arguments, and lose
their state. `copy.deepcopy` does that too, cuts an array from the memory that it views, and is five times slower.
"""

import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Number
from types import MethodType, ModuleType
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.stand_ins import STOCK, is_users, package_of
from pncbf_gym.generators import GLOBALS
from pncbf_gym.simulation.snapshot import handles, holders, recipes
from pncbf_gym.simulation.snapshot.bindings import callbacks
from pncbf_gym.simulation.snapshot.contents import Contents, Reduction, Shared, fetch
from pncbf_gym.simulation.snapshot.finalisers import disarm, harmless, has_finaliser, per_class
from pncbf_gym.simulation.snapshot.parts import slots_of, walk
from pncbf_gym.simulation.snapshot.scope import attributes_of, cells_of, is_local
from pncbf_gym.simulation.snapshot.sharing import SHARED_NAMES, is_bound_to_env
from pncbf_gym.simulation.snapshot.world.guard import GUARD

Treatment = Callable[[Contents, Any], Reduction]

_HEAP_TYPE = 1 << 9
_LARGE_BOUNDS = 10_000  # A space's bounds with more entries are those of an image, and are shared.
# These stock wrappers would draw, write, check or restart. A copy goes without them.
_ONLOOKERS = {"RecordVideo", "HumanRendering", "RenderCollection", "Monitor", "Autoreset", "PassiveEnvChecker"}


def _shared(contents: Contents, value: object) -> Reduction:
    return contents.share(value)


def _marked(contents: Contents, marker: Shared) -> Reduction:
    return contents.share(marker.value, None if marker.counts else b"")


def _natively(contents: Contents, value: object) -> Reduction:
    return NotImplemented


def _by_its_reduction(contents: Contents, value: Any) -> Reduction:
    contents.runs_code = True
    if not has_finaliser(type(value)):
        return NotImplemented
    function, arguments, *rest = value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    return _disarmed, (function, arguments), *rest


def _disarmed(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    value = function(*arguments)
    disarm(value)
    return value


def _code(contents: Contents, value: Any) -> Reduction:
    if value is fetch:
        return NotImplemented
    if str(getattr(value, "__module__", "")).startswith(__package__):
        return contents.share(value)
    if diversion := GUARD.diversion_of(value):
        return contents.share(diversion)
    if not is_local(value):
        contents.scope.visit(value)
        return contents.share(value)
    contents.scope.visit_globals(value)
    for binding in (*cells_of(value), *attributes_of(value)):
        contents.bound.add(binding)
    return contents.share(value, contents.scope.identity(value.__code__))


def _module(contents: Contents, module: ModuleType) -> Reduction:
    contents.scope.visit_module(module)
    return contents.share(module)


def _built_in(contents: Contents, function: Any) -> Reduction:
    """A function of an extension is shared. A built-in method goes with the object that it is a method of."""
    if type(function.__self__).__name__.startswith(("module", "NoneType", "Py", "pybind")):
        return contents.share(GUARD.diversion_of(function) or function)
    return NotImplemented


def _method(contents: Contents, method: MethodType) -> Reduction:
    if treatment_of(type(method.__self__)).__module__ == handles.__name__:
        return getattr, (method.__self__, method.__name__)
    return MethodType, (method.__func__, method.__self__)


def _descriptor(contents: Contents, value: object) -> Reduction:
    """Any other thing that acts as a function, such as one of Cython's."""
    if is_bound_to_env(value):
        raise TypeError(f"it has a {type(value).__name__} that is bound to the env")
    contents.scope.visit(value)
    return contents.share(value)


def _generator(contents: Contents, generator: object) -> Reduction:
    return contents.share(generator) if any(generator is each for each in GLOBALS) else NotImplemented


def _scalar(contents: Contents, number: np.generic) -> Reduction:
    return contents.share(number, number.dtype.char.encode() + number.tobytes())


def _array(contents: Contents, array: Array) -> Reduction:
    return NotImplemented if array.dtype.hasobject else (fetch, (contents.place_of_array(array),))


def _drafts(contents: Contents, value: object) -> Reduction:
    return fetch, (contents.make(recipes.drafts),)


def _struct(contents: Contents, struct: Any) -> Reduction:
    if not contents.structs:
        for callback in _CALLBACKS:
            contents.scope.bindings.add(callback)
    return fetch, (contents.place_of_struct(struct),)


def _spec(contents: Contents, spec: Any) -> Reduction:
    from pncbf_gym.simulation.snapshot.specs import LazySpec

    source = LazySpec(spec)
    place = contents.make(partial(recipes.called, LazySpec, (source,)))
    contents.specs[place] = source
    return fetch, (place,)


def _element(contents: Contents, element: object) -> Reduction:
    contents.elements[len(contents.objects)] = element
    return contents.share(element)


def _of_mujoco(contents: Contents, value: Any) -> Reduction:
    if hasattr(value, "__members__"):
        return type(value), (int(value),)
    place = contents.make(partial(recipes.deep_copy, value))
    contents.members[place] = value
    return fetch, (place,)


def _new(kind: type) -> Any:
    return object.__new__(kind)


def _fill(value: object, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    attributes, slots = state
    if attributes:
        vars(value).update(attributes)
    for name, item in slots.items():
        object.__setattr__(value, name, item)


def _with_attributes(value: object, attributes: dict[str, Any]) -> Reduction:
    return _new, (harmless(type(value)),), (attributes, slots_of(value)), None, None, _fill


def _by_attributes(contents: Contents, value: object) -> Reduction:
    attributes = dict(vars(value)) if type(value).__dictoffset__ else {}
    if "render_mode" in attributes and attributes["render_mode"] == "human":
        attributes["render_mode"] = None
    return _with_attributes(value, attributes)


def shared_by_request(value: object) -> Shared:
    """Mark a value that the user has asked to share."""
    if is_bound_to_env(value):
        raise TypeError(f"it is in {SHARED_NAMES}, but refers to the env, which a copy would then move")
    return Shared(value)


def _layer(contents: Contents, layer: Any) -> Reduction:
    if type(layer).__name__ in _ONLOOKERS and package_of(type(layer)) in STOCK:
        return holders.same, (layer.env,)
    reduction = _by_attributes(contents, layer)
    attributes = reduction[2][0]
    for name in contents.shared_names & attributes.keys():
        attributes[name] = shared_by_request(attributes[name])
    return reduction


def _space(contents: Contents, space: Any) -> Reduction:
    attributes = dict(vars(space))
    attributes.pop("_np_random", None)
    contents.spaces.append(space)
    if getattr(attributes.get("low"), "size", 0) > _LARGE_BOUNDS:
        attributes |= {name: Shared(value) for name, value in attributes.items() if type(value) is np.ndarray}
    return _with_attributes(space, attributes)


def _by_its_own_method(contents: Contents, value: object) -> Reduction:
    """`__deepcopy__` would give the object another env than the copy, or the real one. So it is used only if free."""
    if is_bound_to_env(value):
        return _by_attributes(contents, value) if _is_attributes(type(value)) else _by_its_reduction(contents, value)
    contents.runs_code = True
    for _, part in walk([(None, value)]):
        if isinstance(part, Number | str | bytes | np.ndarray | None) or not _is_attributes(type(part)):
            with suppress(Exception):  # What pickle cannot see, the fingerprint lacks.
                contents.marks.append(pickle.dumps(part))
    return fetch, (contents.make(partial(recipes.deep_copy, value)),)


@per_class
def _is_attributes(kind: type) -> bool:
    """Return whether an instance is nothing but its attributes, as opposed to a container or an extension's object."""
    if not all(base.__flags__ & _HEAP_TYPE and base.__new__ is object.__new__ for base in kind.__mro__[:-1]):
        return False
    try:
        _new(harmless(kind))
    except TypeError:
        return False
    return True


_CALLBACKS = callbacks()
# The first pattern that matches the full name of a class, or of one of its bases, gives its treatment.
_BY_NAME: dict[str, Treatment] = {
    r"gymnasium\.core\.Env": _layer,
    r"gymnasium\.spaces\.space\.Space": _space,
    r"pncbf_gym\..*\.contents\.Shared": _marked,
    r"pncbf_gym\..*\.drafts\.Drafts": _drafts,
    r"pncbf_gym\..*\.world\.(outlets|databases)\..*": _natively,
    r"pncbf_gym\..*\.Diversion": _shared,
    # Code.
    r"builtins\.(type|function)": _code,
    r"builtins\.module": _module,
    r"builtins\.builtin_(function_or_)?method": _built_in,
    r"builtins\.method": _method,
    r"functools\.partial": _natively,
    # Numbers, and what never changes.
    r"numpy\.(number|bool_?)": _scalar,
    r"numpy\.random\.mtrand\.RandomState|random\.Random|pncbf_gym\.generators\._Torch": _generator,
    r"enum\.Enum|numpy\.dtype|re\.Pattern|struct\.Struct|_struct\.Struct|_contextvars\.ContextVar": _shared,
    r"gymnasium\.envs\.registration\.EnvSpec|numba\..*Dispatcher|jaxlib\..*PjitFunction": _shared,
    r"onnxruntime\..*\.(InferenceSession|SessionOptions|RunOptions|NodeArg)": _shared,
    r"torch\.jit\._script\.ScriptModule": _by_its_own_method,
    # What holds other objects out of pickle's sight.
    r"functools\._lru_cache_wrapper": holders.cached_function,
    r"numpy\.ufunc": holders.ufunc,
    r"weakref\.(ReferenceType|weakref)": holders.weak_reference,
    r"weakref\.(Callable)?ProxyType": holders.weak_proxy,
    r"weakref\.Weak(Key|Value)Dictionary": holders.weak_dictionary,
    r"builtins\.(dict_keys|dict_values|dict_items|mappingproxy)": holders.dictionary_view,
    r"_thread\._local": holders.thread_local,
    r"_thread\.(lock|RLock)": holders.lock,
    r"itertools\.count": holders.counter,
    # What leads out of the process.
    r"_io\.(StringIO|BytesIO)": _natively,
    r"_io\._IOBase": handles.stream,
    r"tempfile\._TemporaryFileWrapper": handles.temporary_file,
    r"logging\.Logger": handles.logger,
    r"sqlite3\.Connection": handles.database,
    r"sqlite3\.Cursor": handles.cursor,
    r"h5py\..*\.HLObject": handles.hdf5,
    r"threading\.Thread": handles.thread,
    r"concurrent\.futures\._base\.Executor": handles.executor,
    r"subprocess\.Popen|multiprocessing\.process\.BaseProcess": handles.process,
    r"_socket\.socket|multiprocessing\..*|zmq\..*": handles.connection,
    r"_csv\.[wW]riter|_queue\.SimpleQueue|mmap\.mmap|shelve\.Shelf": handles.outlet,
    r"logging\.Handler|pncbf_gym\..*\.QuietStream|cv2\.VideoWriter": handles.blank,
    r"stable_baselines3\.common\.logger\..*": handles.blank,
    r"(tqdm|imageio|wandb|tensorboard|tensorboardX|torch\.utils\.tensorboard)\..*": handles.blank,
    # Displays. A patch of matplotlib's is a shape, which an env may test points against.
    r"matplotlib\.patches\.Patch": _by_its_reduction,
    r"matplotlib\.(artist\.Artist|(backend_bases|animation)\..*)": handles.blank,
    r"pygame\..*Surface": handles.surface,
    r"glfw\.LP__GLFW.*|OpenGL\._opaque\..*": handles.blank,
    r"_ctypes\._CData": _natively,  # The class of a pointer bears the name of the first module that needed it.
    r"(glfw|OpenGL|pyglet)\..*|pygame\..*(Clock|Font|Window|Sound)": handles.blank,
    r"mujoco\.(viewer\..*|.*\.(GLContext|_?Mjr.*|_?Mjv(?!Perturb).*))": handles.blank,
    r"gymnasium\..*\.mujoco_rendering\.BaseRender": handles.blank,
    r"dm_control\.(_render\..*|.*\.Mj[rv].*|.*\.Contexts)": handles.blank,
    r"robosuite\.(renderers\..*|.*\.MjRenderContext)": handles.blank,
    # MuJoCo's own.
    r"mujoco\._structs\.Mj(Model|Data)": _struct,
    r"mujoco\._specs\.MjSpec|pncbf_gym\..*\.LazySpec": _spec,
    r"mujoco\._specs\..*": _element,
    r"mujoco\._(structs|enums)\..*": _of_mujoco,
}


@per_class
def treatment_of(kind: type) -> Treatment:
    """Return the function that gives the reduction of an instance of `kind`."""
    if kind is np.ndarray:
        return _array
    if kind is object:  # It can only be a marker, which is told by its identity.
        return _shared
    names = [f"{base.__module__}.{base.__name__}" for base in kind.__mro__]
    for pattern, treatment in _BY_NAME.items():
        if any(re.fullmatch(pattern, name) for name in names):
            return treatment
    is_own = is_users(kind)
    if is_own and hasattr(kind, "__deepcopy__") and not issubclass(kind, np.ndarray):
        return _by_its_own_method
    if is_own and _is_attributes(kind):
        return _by_attributes
    if hasattr(kind, "__get__"):
        return _descriptor
    return _by_its_reduction if is_own or has_finaliser(kind) else _natively
