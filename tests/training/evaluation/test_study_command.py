import json

import pytest
from click.testing import CliRunner

from corf_fast.cli import main
from corf_fast.model import CoRF

BRIEF = """
model: {lattice: [4, 4, 2]}
encoder: {steps: 1, sets: 2, references: 2}
field: {steps: 2, warm_up: 0, references: [2, 2], queries: 2}
reference_pool: 4
validation_references: 2
validation_queries: 1
"""


@pytest.fixture
def study(corpus, tmp_path):
    def run(*arguments):
        options = "--corpus", corpus.folder, "--out", tmp_path / "out", "--queries", 1
        return CliRunner().invoke(main, ["study", *map(str, (*arguments, *options))])

    return run


def test_one_command_trains_and_reports_protocols(study, tmp_path):
    (tmp_path / "brief.yml").write_text(BRIEF)
    result = study(
        "per-scene",
        "variants",
        "--fold",
        "bedroom-1",
        "--fold",
        "variant-2",
        "--config",
        tmp_path / "brief.yml",
    )
    assert result.exit_code == 0, result.output
    for name, run, rooms in (("per-scene", "bedroom-1", 1), ("variants", "variant-2", 7)):
        record = json.loads((tmp_path / "out" / f"{name}.json").read_text())
        assert (record["models"], len(record["rooms"][run])) == ([run], rooms)
        assert (tmp_path / "out" / f"{name}.md").read_text(encoding="utf-8") in result.stdout
        assert (tmp_path / "out" / f"{name}.png").exists()
        assert CoRF.load(tmp_path / "out/models" / run / "model.safetensors").config.lattice == (4, 4, 2)
    assert "already exists" in study("variants", "--config", tmp_path / "brief.yml").stderr


def test_given_checkpoints_it_trains_nothing_and_can_adapt(study, tmp_path):
    CoRF.pretrained().save(tmp_path / "bedroom-1.safetensors")
    result = study("per-scene", "--checkpoints", tmp_path, "--adapt", "none")
    assert result.exit_code == 0, result.output
    scores = json.loads((tmp_path / "out/per-scene.json").read_text())["rooms"]["bedroom-1"]["bedroom-1"]
    assert scores["CoRF, adapted (none)"] == pytest.approx(scores["CoRF"], abs=1e-3)
    assert not (tmp_path / "out/models").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["variants", "--fold", "variant-9"], "there is no fold 'variant-9'"),
        (["variants", "--fold", "category-office"], "runs on variant-0 to variant-4, not on category-office"),
        (["categories", "--checkpoints", "absent"], "such as category-conference.safetensors"),
        (["variants", "--checkpoints", "absent", "--config", "paper"], "--config cannot go with it"),
        (["variants", "--adapt", "magic"], "magic"),
        (["variants", "--references", 5000], "asked for 5000 references"),
    ],
)
def test_a_mistake_is_named_before_any_training(study, tmp_path, arguments, message):
    assert message in study(*arguments).stderr
    assert not (tmp_path / "out/models").exists()
