import json
import os
import pickle
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.numpy import save_file

from pncbf_gym import BarrierError, InputError, SafetyFilter, SafetyFilterWrapper, System, load_barrier
from pncbf_gym.actions import actions_of
from pncbf_gym.barriers.file import _checksum, migrated_for
from pncbf_gym.barriers.network import Network
from pncbf_gym.training.settings import Settings

FIXTURE = Path(__file__).parents[1] / "data" / "format_1.safetensors"


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_every_format_opens_whole(version):
    path = FIXTURE.with_stem(f"format_{version}")
    barrier, expected = load_barrier(path), json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(barrier.values(expected["states"]), expected["values"], atol=1e-5)
    np.testing.assert_allclose(barrier.backup(expected["states"]), expected["backup"], atol=1e-5)
    assert [list(barrier.tuning(shield)) for shield in (True, False)] == expected["tuning"]
    assert barrier.report["settings"]["hidden"] == [16, 16]
    if "next" in expected:
        np.testing.assert_allclose(barrier.system.step(expected["states"], np.ones(8)), expected["next"], atol=1e-6)


def test_an_old_backup_policy_for_discrete_actions_chooses_as_it_did(rng):
    """Before format 3 it had one output, which was rounded to the nearest action."""
    layers = [(rng.normal(size=(8, 2)), rng.normal(size=8)), (rng.normal(size=(1, 8)) / 3, rng.normal(size=1) / 3)]
    old = replace(load_barrier(FIXTURE).record, backup=Network(layers, "relu", np.tile([[-9.0], [9.0]], 2)))
    x, actions = rng.normal(size=(200, 2)), actions_of(gym.spaces.Discrete(4, start=-1))

    def outputs(network):
        (first, bias), (last, offset) = network.layers
        return np.maximum(x @ first.T + bias, 0) @ last.T + offset

    expected = np.rint(0.5 + 1.5 * outputs(old.backup)).clip(-1, 2)
    assert len(np.unique(expected)) > 1
    np.testing.assert_array_equal(actions.from_outputs(outputs(migrated_for(old, actions).backup)), expected)


def test_the_file_carries_its_architecture_and_settings(tmp_path, rng):
    barrier = load_barrier(FIXTURE)
    assert barrier.record.value.activation != Settings().activation
    barrier.margin = 0.125
    barrier.save(tmp_path / "copy")
    copy, x = load_barrier(tmp_path / "copy"), rng.normal(size=(9, 2))
    np.testing.assert_array_equal(copy.values(x), barrier.values(x))
    assert (copy.margin, copy.report, copy.record.depth) == (0.125, barrier.report, barrier.record.depth)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "b").write_text("old")

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        load_barrier(FIXTURE).save(tmp_path / "b")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("b", "old")]


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_any_cut_or_flipped_bit_is_refused(tmp_path_factory, share, cut):
    content, path = bytearray(FIXTURE.read_bytes()), tmp_path_factory.getbasetemp() / "damaged"
    at = int(share * len(content))
    content[at] ^= 0x40
    path.write_bytes(content[:at] if cut else content)
    with pytest.raises(BarrierError, match="damaged"):
        load_barrier(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda meta, fields, tensors: meta.update(format_version="6"), "newer.*Upgrade"),
        (lambda meta, fields, tensors: meta.pop("format"), "not a barrier file"),
        (lambda meta, fields, tensors: tensors["value.0.weight"].fill(np.nan), "NaN"),
        (lambda meta, fields, tensors: fields.update(margin=float("nan")), "margin is nan"),
        (lambda meta, fields, tensors: fields["value"].update(sizes=[2, 10**12, 2]), "absurd sizes"),
        (lambda meta, fields, tensors: fields["value"].update(sizes=[2, 17, 16, 2]), "declared sizes"),
        (lambda meta, fields, tensors: fields.update(horizon=10**12), "horizon"),
        (lambda meta, fields, tensors: fields.update(h_scale=[1.0]), "do not fit"),
        (lambda meta, fields, tensors: fields["backup"].update(activation="exec"), "activation"),
        (lambda meta, fields, tensors: fields["system"]["constants"].update(position_limit=-1), "position_limit"),
        (lambda meta, fields, tensors: tensors.update({"value.bounds": np.zeros(3, "f")}), "bounds"),
        (lambda meta, fields, tensors: tensors.pop("backup.0.bias"), "lacks"),
    ],
)
def test_a_wrong_file_is_refused_even_with_a_right_checksum(tmp_path, edit, message):
    with safe_open(FIXTURE, "numpy") as opened:
        meta, tensors = opened.metadata(), {name: opened.get_tensor(name) for name in list(opened.keys())}
    fields = json.loads(meta["description"])
    edit(meta, fields, tensors)
    text = json.dumps(fields)
    save_file(tensors, tmp_path / "b", meta | {"description": text, "sha256": _checksum(text, tensors)})
    with pytest.raises(BarrierError, match=message):
        load_barrier(tmp_path / "b")


def test_a_pickle_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "b").write_bytes(pickle.dumps(Payload()))
    with pytest.raises(BarrierError, match="not a safetensors file"):
        load_barrier(tmp_path / "b")
    assert not (tmp_path / "ran").exists()


def test_a_missing_file_and_a_wrong_type_are_named():
    with pytest.raises(BarrierError, match="no barrier file at nowhere"):
        load_barrier("nowhere")
    with pytest.raises(InputError, match="is a int"):
        SafetyFilter(3)


def test_another_systems_barrier_is_refused():
    with pytest.raises(BarrierError, match="made for DoubleIntegrator, not Segway"):
        SafetyFilterWrapper(gym.make("pncbf_gym/Segway-v0"), FIXTURE)


def test_other_constants_are_refused_with_the_command_that_trains():
    with pytest.raises(BarrierError, match=r"pncbf-gym train pncbf_gym/Segway-v0 --set max_force=20.0 --output"):
        SafetyFilterWrapper(gym.make("pncbf_gym/Segway-v0", max_force=20))


def test_a_system_is_recognised_by_what_it_computes():
    def rewritten(gain):
        parts = (
            lambda x: np.array([x[1], 0.0]),
            lambda x: np.array([0.0, gain]),
            lambda x: np.array([1, -1]) * x[0] - 1,
        )
        box = ([-1, -2], [1, 2])
        return System("DoubleIntegrator", *parts, control_limits=(-1, 1), state_box=box, dt=0.1, features=lambda x: x)

    assert load_barrier(FIXTURE, rewritten(1.0))([0, 0]) < 0
    with pytest.raises(BarrierError, match="other dynamics"):
        load_barrier(FIXTURE, rewritten(1.001))
