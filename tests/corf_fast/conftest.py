"""A small room whose physics is known, as a scene, as a folder, and the command line to run on it."""

import pytest
import torch
from click.testing import CliRunner

from corf_fast.cli import main
from corf_fast.formats import save_scene
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.scene import Scene
from corf_fast.scene.pose import Pose


@pytest.fixture(scope="session")
def lab():
    """24 transmitters, each with a direct path and a weak one off the floor: 16 references, then 8 tests."""
    receiver = Pose.looking_at([0.4, 0.7, 2.2], [3.0, 3.0, 1.0])
    spread = torch.rand(24, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    positions = (torch.tensor([1.5, 1.2, 0.3]) + spread * torch.tensor([4.0, 3.5, 2.0])).round(decimals=3)
    array, channels = AntennaArray.rectangular(), 0
    for gain, sources in ((1.0, positions), (-0.3, positions * torch.tensor([1, 1, -1]))):
        local = receiver.to_array(sources)
        delay = torch.exp(-2j * torch.pi * local.norm(dim=1, keepdim=True) / array.wavelength)
        channels = channels + gain * delay * array.steering(local)
    grid = AngularGrid(range(6, 91, 6), range(0, 360, 6))
    return Scene.from_channels(channels, positions, receiver, grid=grid, test=range(16, 24), name="lab")


@pytest.fixture
def lab_folder(lab, tmp_path):
    save_scene(lab, tmp_path / "lab")
    return tmp_path / "lab"


@pytest.fixture
def run_cli(tmp_path, monkeypatch):
    """Run `corf-fast` in a scratch folder. It returns the output, or with `fails` the one line of error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CORF_FAST_TRACEBACK", raising=False)

    def run(*arguments, fails=False):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments])
        assert bool(result.exit_code) == fails, result.output
        if not fails:
            return result.output
        (line,) = result.stderr.splitlines()
        assert line.startswith("error: ")
        assert "unexpected" not in line
        return line

    return run
