"""The barrier file: one safetensors file of float32 weights, with a JSON description. See docs/training.md."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.barriers.network import Network
from pncbf_gym.barriers.residual import Experience, Residual
from pncbf_gym.errors import BarrierError, cause_of
from pncbf_gym.files import PathLike, write_atomically
from pncbf_gym.inputs import MOST_HORIZON, require_count, require_number
from pncbf_gym.models.aliases import Json

FORMAT = "pncbf_gym.barrier"
FORMAT_VERSION = 5
# No barrier reaches this depth, so one that is given it ends no plan.
UNTRUSTED = 1000.0
NOTHING_VISITED = np.empty((0, 0), np.float32)
MAX_WIDTH = 2048
MAX_LAYERS = 12
_MAX_BYTES = 512 * 2**20
Tensors = dict[str, Array]


@dataclass(frozen=True)
class Record:
    """All that a barrier file holds.

    Attributes:
        shielded_alpha, shielded_margin: The defaults with the shield on. It catches the QP's errors, so they can
            be bolder than `alpha` and `margin`.
        horizon: The steps within which the backup policy gets out of any danger. The shield's rollouts count in these.
        depth: How far below zero the barrier must be to end one of the shield's plans.
        residual: What training on an env learned about the model's error, if it was trained on one.
        interval: The steps between two checks of a rollout that training could afford, however costly the model's are.
        deep_steps: The steps for which V must be that deep. Any other plan must then settle or repeat, as with no
            training. With 0, the model gives that number, and a plan may also end on the trend of h.
        visited: States that agents reached in training: all of them in a checkpoint, and else some.
    """

    identity: Identity
    value: Network
    backup: Network
    h_scale: list[float]
    alpha: float
    margin: float
    shielded_alpha: float
    shielded_margin: float
    disturbance: float
    horizon: int
    depth: float
    report: Json = field(default_factory=dict)
    visited: Array = field(default_factory=lambda: NOTHING_VISITED)
    residual: Residual | None = None
    interval: int = 1
    deep_steps: int = 0


def _checksum(description: str, tensors: Tensors) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].tobytes())
    return digest.hexdigest()


def _encode_network(name: str, network: Network, fields: Json, tensors: Tensors) -> None:
    """Add a network to a file's description and tensors."""
    fields[name] = {"sizes": network.sizes, "activation": network.activation}
    tensors[f"{name}.bounds"] = network.bounds
    for index, (weight, bias) in enumerate(network.layers):
        tensors[f"{name}.{index}.weight"] = np.ascontiguousarray(weight)
        tensors[f"{name}.{index}.bias"] = bias


def _encode_residual(residual: Residual, fields: Json, tensors: Tensors) -> None:
    """Add a residual to a file's description and tensors, where it is called the correction."""
    fields["correction"] = {
        "networks": len(residual.networks),
        "drift": residual.drift,
        "noise": residual.noise,
        "room": residual.room,
    }
    for index, network in enumerate(residual.networks):
        _encode_network(f"correction{index}", network, fields, tensors)
    arrays = {"errors": residual.errors, "largest": residual.largest}
    if residual.experience is not None:
        arrays |= residual.experience._asdict()
    for key, rows in arrays.items():
        if rows is not None:
            tensors[f"correction.{key}"] = np.array(rows, np.float32, order="C")


def write_record(record: Record, path: PathLike) -> None:
    """Write a barrier file. The path never holds a part of one."""
    fields: Json = {"system": asdict(record.identity)}
    tensors: Tensors = {}
    if len(record.visited):
        tensors["visited"] = record.visited.astype(np.float32)
    _encode_network("value", record.value, fields, tensors)
    _encode_network("backup", record.backup, fields, tensors)
    if record.residual is not None:
        _encode_residual(record.residual, fields, tensors)
    fields |= _filter_settings(vars(record)) | {"report": record.report}
    description = json.dumps(fields, allow_nan=False)
    metadata = {"format": FORMAT, "format_version": str(FORMAT_VERSION), "description": description}
    write_atomically(path, save(tensors, metadata | {"sha256": _checksum(description, tensors)}))


def read_record(path: PathLike) -> Record:
    """Read and check a barrier file. Nothing in it is executed."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise BarrierError(f"There is no barrier file at {file}. Check the path, or make one with pncbf-gym train.")
    try:
        if file.stat().st_size > _MAX_BYTES:
            raise ValueError(f"it is larger than {_MAX_BYTES // 2**20} MB")
        with safe_open(file, framework="numpy") as opened:
            metadata = opened.metadata() or {}
            version = _known_version(file, metadata)
            tensors = {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
        fields = json.loads(metadata["description"])
        record = _decode(_migrated(fields, version), tensors)
        if metadata["sha256"] != _checksum(metadata["description"], tensors):
            raise ValueError("it is corrupt, since its checksum does not match")
    except _WrongFormat as error:
        raise BarrierError(str(error)) from None
    except SafetensorError as error:
        raise _unusable(file, f"it is truncated, corrupt or not a safetensors file ({error})") from None
    except (KeyError, ValueError, TypeError, AttributeError, OSError, OverflowError, RecursionError) as error:
        raise _unusable(file, cause_of(error)) from None
    return record


class _WrongFormat(Exception):
    """The file is sound, but not of a format that this release reads. Unlike `BarrierError`, this is no ValueError."""


def _unusable(file: Path, reason: str) -> BarrierError:
    return BarrierError(f"Cannot use the barrier file {file}: {reason}. Restore it from a copy, or train again.")


def _known_version(file: Path, metadata: dict[str, str]) -> int:
    if metadata.get("format") != FORMAT:
        raise _WrongFormat(f"{file} is not a barrier file. Pass one written by pncbf-gym train or barrier.save.")
    version = require_count("its format version", int(metadata["format_version"]))
    if version > FORMAT_VERSION:
        raise _WrongFormat(
            f"{file} has format {version}, newer than the {FORMAT_VERSION} that this release reads. Upgrade pncbf_gym."
        )
    return version


def _migrated(fields: Json, version: int) -> Json:
    """Return the description of a file of any version as the present format has it."""
    if version < 3:  # These files have two depths, and the later one counts. In format 1 that was a constant.
        fields = fields | {"depth": 0.25 if version == 1 else fields["late_depth"]}
    if version < 4:  # An interval of 1 leaves the choice to the model.
        fields = fields | {"interval": fields.get("stage") or 1}
    if version < 5:  # Limits and named quantities were measured otherwise then. See `Identity.is_outdated`.
        fields = fields | {"system": fields["system"] | {"definitions": None}}
    return fields


def migrated_for(record: Record, actions: Actions) -> Record:
    """Finish the migration of a record, now that its system's actions are known.

    Before format 3, a backup policy had one output u for each discrete control, and rounded it. Now it has a score for
    each value v. The nearest v to u has the highest score 2 u v - v², which is linear in the last layer.
    """
    backup = record.backup
    *layers, (weight, bias) = backup.layers
    if not actions.scored or len(bias) != len(actions.scored):
        return record
    control, v = np.array([(j, value) for j, values in enumerate(actions.scored) for value in values]).T
    gain = 2 * v * actions.radius[control]
    score_weight = gain[:, None] * weight[control]
    score_bias = gain * bias[control] + 2 * v * actions.centre[control] - v**2
    return replace(record, backup=Network([*layers, (score_weight, score_bias)], backup.activation, backup.bounds))


def _filter_settings(fields: Json) -> Json:
    """Return the numbers among the `fields` that set up a filter, once each is checked."""
    return {
        "h_scale": [require_number("h_scale", value, positive=True) for value in fields["h_scale"]],
        **{key: require_number(key, fields[key], positive=True) for key in ("alpha", "shielded_alpha")},
        **{key: require_number(key, fields[key]) for key in ("margin", "shielded_margin")},
        "disturbance": require_number("disturbance", fields["disturbance"], below=1),
        "horizon": require_count("horizon", fields["horizon"], most=MOST_HORIZON),
        "interval": require_count("interval", fields["interval"]),
        "deep_steps": require_count("deep_steps", fields.get("deep_steps", 0), least=0, most=MOST_HORIZON),
        "depth": require_number("depth", fields["depth"]),
    }


def _decode_network(name: str, declared: Json, tensors: Tensors) -> Network:
    sizes = declared["sizes"]
    if not 2 <= len(sizes) <= MAX_LAYERS + 2 or not all(0 < size <= MAX_WIDTH for size in sizes):
        raise ValueError(f"its {name} network declares absurd sizes, {str(sizes)[:80]}")
    layers = [(tensors[f"{name}.{i}.weight"], tensors[f"{name}.{i}.bias"]) for i in range(len(sizes) - 1)]
    for (weight, bias), inputs, outputs in zip(layers, sizes, sizes[1:], strict=False):
        if (weight.shape, bias.shape) != ((outputs, inputs), (outputs,)):
            raise ValueError(f"its {name} network's weights do not have the declared sizes, {sizes}")
    bounds = tensors.get(f"{name}.bounds")
    if bounds is not None and (bounds.shape != (2, sizes[0]) or not (bounds[0] <= bounds[1]).all()):
        raise ValueError(f"the bounds of its {name} network's inputs are malformed")
    return Network(layers, declared["activation"], bounds)


def _decode_residual(fields: Json, tensors: Tensors, n_x: int) -> Residual | None:
    declared = fields.get("correction")
    if declared is None:
        return None
    names = (f"correction{index}" for index in range(require_count("networks", declared["networks"], least=0)))
    networks = tuple(_decode_network(name, fields[name], tensors) for name in names)
    drift = [require_number("drift", value) for value in declared["drift"]]
    noise = [require_number("noise", value) for value in declared["noise"]]
    outputs = [network.sizes[-1] for network in networks]
    tables: list[Array] = []  # Each of these must have a column for each state.
    ranges: tuple[Array, ...] = ()  # Each of these must have a row for each side.

    experience = None
    if "correction.states" in tensors:
        experience = Experience(*(tensors[f"correction.{key}"].astype(float) for key in Experience._fields))
        tables += experience
        ranges = experience[2:]
    errors = tensors.get("correction.errors")
    largest = None
    if errors is not None:
        largest = tensors["correction.largest"].reshape(1, -1)
        tables += [errors, largest]
        # There must be a last network, which also gives the size of each state's random error.
        outputs = [*outputs[:-1], sum(outputs[-1:]) - n_x]

    tables_fit = all(rows.shape[1:] == (n_x,) and len(rows) and not np.isnan(rows).any() for rows in tables)
    ranges_fit = all(len(sides) == 2 for sides in ranges)
    if not (tables_fit and ranges_fit and {*outputs, len(drift), len(noise)} == {n_x}):
        raise ValueError("its correction's sizes do not fit its system")
    return Residual(networks, drift, noise, require_number("room", declared["room"]), errors, largest, experience)


def _decode(fields: Json, tensors: Tensors) -> Record:
    """Return the record in a file of the present format. Raise ValueError if its parts do not fit together."""
    identity = Identity(**fields["system"])
    settings = _filter_settings(fields)
    value = _decode_network("value", fields["value"], tensors)
    backup = _decode_network("backup", fields["backup"], tensors)
    states = np.array(identity.states, float)
    controls = np.array(identity.controls, float)
    numbers = [states, controls, list(identity.constants.values()), *identity.responses.values()]
    if not isinstance(identity.name, str) or states.ndim != 2 or controls.ndim != 2 or len(states) != len(controls):
        raise ValueError("its description of the system is malformed")
    if not all(isinstance(text, str) for text in identity.definitions or ()):
        raise ValueError("its definitions of the limits are malformed")
    if not all(np.isfinite(np.array(item, float)).all() for item in numbers):
        raise ValueError("its description of the system holds NaN or inf")
    # Kernels trust these sizes, and `Identity.require_match` ties the recorded responses to the real system.
    n_features = len(identity.responses["features or state box"]) / len(states)
    n_h = len(identity.responses["limits (h)"]) / len(states)
    found = (value.sizes[0], value.sizes[-1], backup.sizes[0], len(settings["h_scale"]))
    if found != (n_features, n_h, n_features, n_h) or backup.sizes[-1] < controls.shape[1]:
        raise ValueError("its networks' sizes do not fit its system")
    return Record(
        identity,
        value,
        backup,
        **settings,
        report=dict(fields["report"]),
        visited=tensors.get("visited", NOTHING_VISITED),
        residual=_decode_residual(fields, tensors, states.shape[1] - identity.obstacle),
    )
