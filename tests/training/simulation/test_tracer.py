import runpy
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from corf_fast.rendering import render_snapshot
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.scene.pose import Pose
from corf_fast.scoring.metrics import angle_between, peak_directions
from corf_fast.training.simulation.measurement import array_channels
from corf_fast.training.simulation.recipes import Recipe
from corf_fast.training.simulation.room import Slab, aimed, level
from corf_fast.training.simulation.settings import FREQUENCY, Tracing

ARRAY = AntennaArray.rectangular()
TILTED = Pose([1.0, -2.0, 1.5], aimed(heading_deg=130, tilt_deg=-25, roll_deg=40))
BEARINGS = AngularGrid([25, 50, 75], [10, 100, 215, 300]).directions.reshape(-1, 3)
SOURCES = (TILTED.position + 30 * BEARINGS @ TILTED.rotation.T).numpy()


@pytest.fixture
def trace(rt):
    return import_module("corf_fast.training.simulation.tracer").trace


@pytest.fixture
def scenery(rt):
    return import_module("corf_fast.training.simulation.scenery")


def sionnas_own_gains(rt, scene, array, position, orientation, sources, **options):
    """Path gains [n, N, P] from Sionna's public solver, with the array as its transmitter."""
    scene.tx_array = array
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("array", position.tolist(), orientation))
    for index, source in enumerate(sources):
        scene.add(rt.Receiver(f"source-{index}", source.tolist()))
    gains, _ = rt.PathSolver()(scene, **options).cir(normalize_delays=False, out_type="numpy")
    return gains[:, 0, 0, :, :, 0]


def peak_errors(channels, array):
    spectra = render_snapshot(torch.from_numpy(channels), array=array)
    return angle_between(peak_directions(spectra, AngularGrid()), BEARINGS)


def test_a_source_in_free_space_peaks_at_its_direction_on_a_tilted_and_turned_array(trace, scenery):
    paths = trace(scenery.panel_scene([], FREQUENCY), TILTED.position.numpy(), SOURCES, Tracing(100))
    assert peak_errors(array_channels(paths, ARRAY, TILTED), ARRAY).max() < 0.01
    friis = ARRAY.wavelength / (4 * np.pi * 30) * np.exp(-2j * np.pi * 30 / ARRAY.wavelength)
    np.testing.assert_allclose(paths.gains, friis, rtol=1e-3)


def test_so_does_one_whose_every_element_sionna_places_and_traces_itself(rt, scenery):
    spacing = 0.16 / ARRAY.wavelength
    planar = rt.PlanarArray(
        num_rows=4,
        num_cols=4,
        vertical_spacing=spacing,
        horizontal_spacing=spacing,
        pattern="iso",
        polarization="V",
    )
    # Sionna's arrays lie in y-z and look along +x.
    to_ours = [1, 2, 0]
    array = AntennaArray(planar.positions(ARRAY.wavelength).numpy().T[:, to_ours], FREQUENCY)
    orientation = (
        Rotation.from_matrix(TILTED.rotation.numpy()[:, np.argsort(to_ours)]).as_euler("ZYX").tolist()
    )
    scene = scenery.panel_scene([], FREQUENCY)
    gains = sionnas_own_gains(
        rt, scene, planar, TILTED.position, orientation, SOURCES, max_depth=0, synthetic_array=False
    )
    assert peak_errors(gains.sum(-1), array).max() < 0.01


def test_a_metal_floor_adds_the_mirror_image(trace, scenery):
    floor = level(np.array([[-9, -9], [9, -9], [9, 9], [-9, 9]]), 0, Slab("metal", 0.01))
    scene = scenery.panel_scene([floor], FREQUENCY)
    paths = trace(scene, np.array([0, 0, 1.0]), np.array([[4, 0, 2.0]]), Tracing(2000))
    lengths = np.array([17**0.5, 5])
    np.testing.assert_allclose(paths.directions, [[4, 0, 1], [4, 0, -3]] / lengths[:, None], atol=1e-4)
    images = ARRAY.wavelength / (4 * np.pi * lengths) * np.exp(-2j * np.pi * lengths / ARRAY.wavelength)
    np.testing.assert_allclose(paths.gains, images, rtol=2e-3)


def test_a_furnished_room_has_every_path_of_sionnas_own_search_once(rt, trace, scenery):
    room = Recipe("rooms", "bedroom", 0, seed=0, most=4).room()
    scene = scenery.panel_scene(room.panels, FREQUENCY)
    ours = trace(scene, room.receiver, room.transmitters, Tracing(30_000, 3))
    single = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    theirs = sionnas_own_gains(
        rt, scene, single, room.receiver, [0, 0, 0], room.transmitters, max_depth=3, samples_per_src=10**6
    )
    for source, found in enumerate(theirs[:, 0]):
        gains = ours.gains[ours.transmitters == source]
        same = np.abs(found[found != 0, None] - gains) < 1e-3 * np.abs(gains)
        assert (same.sum(1) == 1).all()
        # Sionna picks reflection or refraction at random, and so misses some faint paths.
        assert np.linalg.norm(gains[~same.any(0)]) ** 2 < 1e-3 * np.linalg.norm(gains) ** 2


def test_materials_follow_itu_and_the_shift_spares_metal(scenery):
    assert scenery.itu_properties("concrete", FREQUENCY) == pytest.approx((5.24, 0.0462 * 0.92**0.7822))
    panel = level(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]), 0, Slab("concrete", 0.2))
    scene = scenery.panel_scene([panel, replace(panel, slab=Slab("metal", 0.01))], FREQUENCY, (2, 10))
    found = sorted((m.relative_permittivity[0], m.conductivity[0]) for m in scene.radio_materials.values())
    np.testing.assert_allclose(found, [(1, 1e7), (10.48, 0.462 * 0.92**0.7822)], rtol=1e-5)


def test_an_untested_sionna_is_refused(rt, monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda name: "2.3.0")
    with pytest.raises(ImportError, match=r"needs Sionna RT 2\.2, and found 2\.3\.0"):
        runpy.run_path(import_module("corf_fast.training.simulation.engine").__file__)
