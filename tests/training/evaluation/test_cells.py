import threading
from dataclasses import replace

import pytest
import torch

from corf_fast import AntennaArray
from corf_fast.scene.spectra import ChannelSpectra
from corf_fast.training.evaluation.cells import Cell, Cells
from corf_fast.training.evaluation.trial import Trial


def gather(folder, computations):
    cells = {name: Cell("room", name, "0", compute) for name, compute in computations.items()}
    return Cells(folder, torch.device("cpu")).gather(cells)


def test_a_run_resumes_at_the_cell_where_it_failed(tmp_path):
    with pytest.raises(ZeroDivisionError):
        gather(tmp_path, {"a": lambda: 1, "b": lambda: 1 / 0})
    assert gather(tmp_path, {"a": pytest.fail, "b": lambda: 2}) == {"a": 1, "b": 2}
    (tmp_path / "room/b.0.json").write_text("{")
    with pytest.raises(ValueError, match=r"b\.0\.json is damaged"):
        gather(tmp_path, {"b": lambda: 2})


def test_a_worker_passes_over_a_taken_cell_and_then_waits_for_it(tmp_path):
    taken, passed = threading.Event(), threading.Event()

    def slow():
        taken.set()
        return "first" if passed.wait(30) else "never passed over"

    first = threading.Thread(target=gather, args=(tmp_path, {"a": slow}))
    first.start()
    taken.wait(30)
    assert gather(tmp_path, {"a": pytest.fail, "b": passed.set}) == {"a": "first", "b": None}
    first.join()


def test_other_references_queries_or_measurements_make_another_cell(corpus):
    def room(shift):
        return corpus.room("office-0", f"materials/{shift}").scene

    scene = room("1x1")
    others = scene.with_references(8), room("2x10"), replace(scene, positions=scene.positions + 0.01)
    trials = [Trial(each, scene.test) for each in (scene, *others)] + [Trial(scene, scene.test[:4])]
    assert len({trial.identity for trial in trials}) == len(trials)
    assert Trial(room("1x1"), scene.test).identity == trials[0].identity


def test_the_same_channels_scanned_with_another_array_are_another_trial(corpus):
    scene = corpus.room("office-0").scene
    narrower = AntennaArray(0.9 * scene.array.positions, scene.array.frequency)
    spectra = ChannelSpectra(scene.spectra.channels, narrower, scene.grid, scene.spectra.phase_only)
    assert Trial(replace(scene, spectra=spectra), scene.test).identity != Trial(scene, scene.test).identity
