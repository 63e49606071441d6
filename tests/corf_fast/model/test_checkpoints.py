import math
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from corf_fast import AngularGrid, AntennaArray, CoRF
from corf_fast.formats.stored.tensor_file import write_tensors
from corf_fast.scene import Pose, Scene

SHIPPED = files("corf_fast") / "assets" / "corf-compact.safetensors"


def test_round_trip(model, room, tmp_path):
    path = tmp_path / "model.safetensors"
    model.save(path)
    loaded = CoRF.load(path)
    assert loaded.config == model.config
    assert torch.equal(loaded.condition(room)(room.positions[:2]), model.condition(room)(room.positions[:2]))
    with pytest.raises(FileExistsError):
        model.save(path)


def test_a_stored_version_1_checkpoint_predicts_what_it_did():
    positions = torch.tensor([[3.0, 1.0, 1.0], [2.0, -1.5, 0.5], [4.0, 0.5, 2.0], [1.5, 0.0, 1.0]])
    receiver = Pose.looking_at([0, 0, 1.5], [3, 0.5, 1])
    channels = AntennaArray.rectangular().steering(receiver.to_array(positions))
    scene = Scene.from_channels(
        channels, positions, receiver, grid=AngularGrid(range(5, 90, 10), range(0, 360, 20))
    )
    field = CoRF.load(Path(__file__).parent / "data" / "checkpoint-v1.safetensors").condition(scene)
    spectra, variance = field.with_variance(positions + 0.25)
    found = torch.cat([spectra.mean((1, 2)), variance.mean((1, 2))])
    assert_close(
        found,
        torch.tensor([0.245272, 0.166648, 0.214515, 0.278146, 0.0157634, 0.0158639, 0.0160306, 0.0165298]),
        rtol=1e-4,
        atol=0,
    )


def test_the_shipped_checkpoint_is_small():
    assert len(SHIPPED.read_bytes()) < 10e6


@pytest.mark.parametrize("kept", [0, 5, 200, -1])
def test_a_truncated_checkpoint_is_named(tmp_path, kept):
    path = tmp_path / "cut.safetensors"
    path.write_bytes(SHIPPED.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"cut\.safetensors .*truncated"):
        CoRF.load(path)


@pytest.mark.parametrize(
    ("kind", "version", "settings", "weights", "message"),
    [
        ("checkpoint", 3, {}, {}, "format 3.*upgrade"),
        ("training state", 1, {}, {}, "not a corf-fast checkpoint"),
        ("checkpoint", 1, {"depth": 3}, {}, "is damaged: unknown setting 'depth'"),
        ("checkpoint", 1, {"anchor_width": 2**20}, {}, "do not match its configuration"),
        ("checkpoint", 1, {}, {"direct_amplitude": torch.tensor(math.nan)}, "NaN"),
    ],
)
def test_a_foreign_or_damaged_checkpoint_is_named(tmp_path, kind, version, settings, weights, message):
    model, path = CoRF.pretrained(), tmp_path / "model.safetensors"
    header = {"config": asdict(model.config) | settings}
    write_tensors(path, kind, version, header, model.state_dict() | weights, overwrite=False)
    with pytest.raises(ValueError, match=message):
        CoRF.load(path)


def test_a_missing_checkpoint_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"gone\.safetensors"):
        CoRF.load(tmp_path / "gone.safetensors")
