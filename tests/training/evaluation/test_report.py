import json
import math

import pytest
from PIL import Image

from corf_fast.training.evaluation.report import Report, Table

BARS = Table(
    "Scores", {"first": {"a": 1.234, "b": -0.0001}, "second": {"a": math.inf}}, {"a": 1, "b": 2}, "bars"
)


def test_a_table_rounds_aligns_and_leaves_gaps():
    assert BARS.markdown().splitlines() == [
        "**Scores**",
        "",
        "|        |   a |    b |",
        "| ------ | --: | ---: |",
        "| first  | 1.2 | 0.00 |",
        "| second | inf |      |",
    ]


def test_a_report_writes_strict_json_a_table_and_a_plot_and_replaces_nothing_unasked(tmp_path):
    report = Report(["variant-0"], [BARS, Table("Sweep", {"first": {"1": 2.0, "2": 3.0}}, chart="lines")])
    report.write(tmp_path / "study", {"references": 32})
    record = json.loads((tmp_path / "study.json").read_text(), parse_constant=pytest.fail)
    assert record["tables"]["Scores"] == {"first": {"a": 1.234, "b": -0.0001}, "second": {"a": None}}
    assert (record["format_version"], record["models"]) == (2, ["variant-0"])
    assert BARS.markdown() in (tmp_path / "study.md").read_text(encoding="utf-8")
    with Image.open(tmp_path / "study.png") as picture:
        assert len(picture.getcolors(2**20)) > 10
    with pytest.raises(FileExistsError):
        report.write(tmp_path / "study", {})
