"""The example solvers give the benchmark its fields, and their meter counts what it claims to."""

import numpy as np
import pytest
from benchmarks import own_fields, solver


@pytest.mark.parametrize("name", ["channel", "blast"])
def test_the_meter_counts_every_value_and_both_kinds_of_time(tmp_path, name):
    record = solver.solve(solver.build(name, tmp_path), (3, 16, 1), tmp_path / "run.bp")
    assert record["raw"] == 3 * record["fields"] * 16**3 * 8 > record["bytes"]
    assert 0 < record["own"] < record["cpu"] and record["opening"] > 0
    assert f"{record['cpu'] / record['own'] - 1:.1%}" in solver.render({name: record})["solver"]


def test_the_fields_are_made_once(tmp_path, monkeypatch):
    monkeypatch.setattr(own_fields, "_UNIFORM", {"blast": ("blast", (3, 16, 1), ("rho", "u"))})
    monkeypatch.setattr(own_fields, "_ADAPTIVE", ("blast", (3, 16, 2)))
    density = own_fields.uniform_field(tmp_path, "blast/rho").load()
    assert (density.shape, density.dtype) == ((3, 16, 16, 16), np.float32)
    blocks = own_fields.adaptive_run(tmp_path)
    assert blocks["density"].shape == (len(blocks["start"]), 8, 8, 8)
    volumes = np.bincount(blocks["step"], 8.0 ** -(1 + blocks["level"]))
    assert volumes.tolist() == [1, 1, 1]

    monkeypatch.setattr(own_fields, "_solved", None)
    assert own_fields.uniform_field(tmp_path, "blast/u").shape == density.shape
    assert np.array_equal(own_fields.adaptive_run(tmp_path)["density"], blocks["density"])
