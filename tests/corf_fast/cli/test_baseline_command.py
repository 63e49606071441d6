"""`corf-fast baseline`."""

import numpy as np
import pytest

from corf_fast import load_scene, save_scene
from corf_fast.training import baselines

BRIEFLY = ("--budget", "0.001")


@pytest.mark.parametrize("system", baselines.SYSTEMS)
def test_it_writes_what_the_fitted_system_predicts(system, run_cli, lab_folder):
    head = "bartlett" if system == "nerf2" else "own"
    options = "--references", 9, "--head", head, "--seed", 3, *BRIEFLY
    output = run_cli("baseline", system, "lab", "--out", "out.npz", *options)
    assert f"Fitted {baselines.TITLES[system]} (compact) to 9 references" in output
    scene = load_scene(lab_folder)
    fitted = baselines.fit(system, scene.with_references(9), head=head, seed=3, budget=0.001)
    with np.load("out.npz") as written:
        assert np.array_equal(written["positions"], scene.positions_of(scene.test))
        assert np.allclose(written["spectra"], fitted(written["positions"]), atol=1e-5)
        assert np.isnan(written["uncertainty"]).all()


@pytest.mark.parametrize("system", ["gsrf", "graf"])
def test_a_saved_start_stands_for_its_source(system, run_cli, lab_folder, make_room):
    save_scene(make_room(16), "other.corf")
    run_cli("baseline", system, "other.corf", "--out", "other.npz", "--save", "fitted", *BRIEFLY)
    found = []
    for origin in ("--start", "fitted"), ("--source", "other.corf"), ():
        run_cli("baseline", system, "lab", "--out", "out.npz", "--overwrite", *origin, *BRIEFLY)
        with np.load("out.npz") as written:
            found.append(written["spectra"])
    assert np.array_equal(found[0], found[1])
    assert not np.array_equal(found[0], found[2])


def test_stretches_are_predicted_in_place_of_the_given_tests(run_cli, make_room):
    save_scene(scene := make_room(460, bounces=0), "walk.corf")
    run_cli("baseline", "gsrf", "walk.corf", "--out", "out.npz", "--split", "stretches", *BRIEFLY)
    with np.load("out.npz") as written:
        assert np.allclose(written["positions"], scene.positions_of(scene.with_stretches().test))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nerf lab --out out.npz", "'nerf' is not one of 'nerf2', 'gsrf', 'wrf-gs', 'graf'"),
        ("gsrf lab --out out.png", "must end in .npz"),
        ("gsrf lab --out kept.npz", "already exists"),
        ("gsrf lab --out out.npz --save kept.npz", "already exists"),
        ("gsrf lab --out out.npz --save ./out.npz", "both name out.npz"),
        ("gsrf lab --out out.npz --references 99", "asked for 99 references"),
        ("gsrf lab --out out.npz --source lab", "a source must be another room"),
        ("gsrf lab --out out.npz --source absent", "absent: no such scene"),
        ("gsrf lab --out out.npz --start kept.npz", "kept.npz is not a corf-fast baseline"),
        ("gsrf lab --out out.npz --device cuda:99", "cannot use device"),
        ("graf lab --out out.npz --head bartlett", "has no arrivals"),
    ],
)
def test_errors(arguments, message, run_cli, lab_folder, tmp_path):
    (tmp_path / "kept.npz").write_text("a user's work")
    assert message in run_cli("baseline", *arguments.split(), fails=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["kept.npz", "lab"]
    assert (tmp_path / "kept.npz").read_text() == "a user's work"
