"""The sections on real flows run on small fields, and their ratios are those of their records."""

import sys
from pathlib import Path

import numpy as np
import pytest
from benchmarks import cliffs, crowds, fields, flow_fields, flows, spacing, volumes
from benchmarks.bounds import Limit
from benchmarks.datasets import FLOWS
from benchmarks.peers import WINDOW, portions
from benchmarks.section import Run
from benchmarks.tuning import tuned


@pytest.fixture
def small(tmp_path, monkeypatch):
    """Makes a Run whose fields are all one small shell."""
    monkeypatch.setattr(flows, "_REPEATS", 1)
    x = np.stack(list(fields.blast(WINDOW + 2, 16))) - 0.9
    data, cubes = tmp_path / "data", tmp_path / "cubes"
    data.mkdir(), cubes.mkdir()
    np.savez(data / "channel.npz", u=x, w=x)
    np.savez(data / "cloud.npz", density=x, velocity_x=x)
    for flow in FLOWS:
        np.save(cubes / f"{flow}.npy", x)
    return lambda **choices: Run(tmp_path, tmp_path / "cache", tmp_path, data, cubes, **choices)


def test_every_form_of_the_turbulence_keeps_its_cells(small):
    made = {case.name: case.make() for case in flow_fields.cases(small())}
    cells = np.sort(made["dense/block"].load(), axis=None)
    for name in ("dense/flat", "dense/elements"):
        assert np.array_equal(np.sort(made[name].load(), axis=None), cells)
    assert [name for name, data in made.items() if np.isnan(data.load()).any()] == ["dense/masked"]
    assert made["dense/masked"].masked and np.isfinite(made["dense/masked"].for_peers()).all()


def test_sz3_on_windows_gets_a_knob_for_each_and_keeps_every_step_in_bound(small):
    run = small()
    assert portions("sz3-window", WINDOW + 2) == [slice(0, WINDOW), slice(WINDOW, 2 * WINDOW)]
    knobs = tuned(run, "sz3-window", run.others["channel/u"], Limit("tolerance", 1e-3))
    assert len(knobs.settings) == 2 and 0.5 < knobs.share <= 1


def test_a_row_has_both_bounds_and_both_rivals(small):
    run = small(fields=["cloud/density", "zero and one", "enstrophy*"])
    records = dict(flows.measure(run))
    pair = [records[f"cloud/density: {option}"] for option in ("tolerance", "max_error")]
    leads = " / ".join(flows.number(r["window"] / r["bytes"], 2) for r in pair)
    blocks = flows.render(records)
    assert leads in next(row for row in blocks["flows"].splitlines() if "cloud" in row)
    assert "enstrophy/block" in blocks["flows-of-value"]
    assert "zero and one: tolerance: bytes ÷ exact" in [t.case for t in flows.targets(records)]


@pytest.mark.soak
def test_another_release_is_measured_under_the_same_bound(small):
    records = dict(flows.measure(small(fields=["sphere"], release=Path(sys.executable))))
    record = records["sphere: max_error"]
    assert record["release"] == pytest.approx(record["bytes"], rel=0.01)


def test_a_cliff_is_the_jump_for_a_cell_in_either_direction():
    def point(cells, nbytes, write):
        return {"cells": cells, "bytes": nbytes, "write": write, "read": cells}

    points = {"7": point(7, 70, 7), "8": point(8, 80, 32), "9": point(9, 45, 36)}
    records = {"u, tolerance: 0": {"kind": "shape", "points": points}}
    assert [target.value for target in cliffs.targets(records)] == [2, 4, 1]
    assert "7 to 8 | 4.00 | 1 of 2" in cliffs.render(records)["cliffs"]


@pytest.mark.soak
@pytest.mark.parametrize("section", [cliffs, crowds, spacing, volumes], ids=lambda s: s.__name__)
def test_a_section_fills_its_block(small, tmp_path, monkeypatch, section):
    monkeypatch.setattr(cliffs, "_REPEATS", 0)
    monkeypatch.setattr(cliffs, "BOUNDS", ["max_error"])
    records = dict(section.measure(small()))
    assert list(section.render(records)) == [section.__name__.rpartition(".")[2]]
    assert any("cloud/density" in key for key in records)
    if section is spacing:
        spacing.draw(records, tmp_path)
        assert (tmp_path / "spacing.png").read_bytes().startswith(b"\x89PNG")
