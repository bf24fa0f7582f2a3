import csv

import pytest
from support import cli


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_reproduce_quickly(tmp_path):
    cli("reproduce", "--quick", "--out", tmp_path, ranks=2, timeout=1200)
    assert len(list(tmp_path.glob("*.png"))) == 6
    assert len(list(tmp_path.glob("*/history.csv"))) == 11
    assert (tmp_path / "claims.md").read_text("utf-8").count("\n") == 12
    last = table(tmp_path / "layer-paper-p1/history.csv")[-1]
    assert 0 < float(last["saturation"]) < 2


@pytest.mark.slow
def test_stability_on_one_and_three_ranks(tmp_path):
    values = []
    for ranks in (1, 3):
        case = [
            "arc-layer",
            "--set",
            "method.norm=cip",
            "--set",
            "adapt.max_levels=2",
            "--set",
            "mesh.cells=4",
        ]
        cli("stability", *case, "--out", tmp_path / str(ranks), ranks=ranks)
        values.append([float(row["inf_sup"]) for row in table(tmp_path / f"{ranks}/stability.csv")])
    assert values[0] == pytest.approx(values[1], rel=1e-6)
    assert min(values[0]) >= 1


@pytest.mark.slow
def test_scaling_runs_and_collects(tmp_path):
    printed = cli("scaling", "--dofs", "1e3", "--out", tmp_path).stdout
    rows = table(tmp_path / "scaling.csv")
    assert [(row["series"], row["ranks"]) for row in rows] == [
        (mode, ranks) for mode in ("strong", "weak") for ranks in "12"
    ]
    assert rows[0]["dofs"] == rows[1]["dofs"]
    assert int(rows[3]["dofs"]) >= 2000
    expected = float(rows[0]["seconds"]) / (2 * float(rows[1]["seconds"]))
    assert float(rows[1]["efficiency"]) == pytest.approx(expected)
    assert cli("scaling", "--collect", tmp_path).stdout in printed
