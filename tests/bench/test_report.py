"""The commands rewrite the docs from their records, and the gauges measure what they claim to."""

import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from benchmarks import fields, markdown, size, solver
from benchmarks.report import ROOT, Report
from benchmarks.section import Target, Unavailable


def python(*arguments):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def block(page, name):
    return page.read_text().split(f"<!-- begin {name} -->\n")[1].split("\n<!-- end")[0]


def test_the_command_measures_a_folder_and_a_rerun_keeps_the_other_records(tmp_path):
    docs, data = tmp_path / "docs", tmp_path / "data"
    docs.mkdir()
    data.mkdir()
    page = shutil.copy(ROOT / "docs" / "benchmarks.md", docs / "benchmarks.md")
    np.save(data / "dye.npy", np.stack(list(fields.fronts(12, (24, 32)))))
    command = ["-m", "benchmarks", "--data", data, "--docs", docs, "--cache", tmp_path / "cache"]
    command += ["--fields", "dye", "--tolerances"]
    python(*command, 1e-3, "--only", "size", "speed")
    python(*command, 1e-2, "--only", "size", "--methods", "tuckerstream", "sperr")

    records = json.loads((docs / "results" / "benchmarks.json").read_text())["sections"]
    for key in ("dye 1e-3 tuckerstream", "dye 1e-3 pyttb", "dye 1e-2 sperr"):
        assert f"{records['size'][key]['bytes']:,}" in block(page, "size")
    assert "dye 1e-2 pyttb" not in records["size"]
    assert records["speed"]["dye tuckerstream"]["worker"] > 1e6
    assert "SPERR, offline" in block(page, "speed")
    assert block(page, "large") == "Not measured in this run."
    assert (docs / "results" / "size.png").read_bytes().startswith(b"\x89PNG")


def test_a_lost_case_is_listed_and_a_missed_target_is_marked():
    records = {"thermal": {"summary": "", "shape": [1], "dtype": "float32", "raw": 10**6}}
    sizes = {1e-2: (30_000, 90_000, 20_000), 1e-3: (50_000, 90_000, 80_000)}
    for tolerance, row in sizes.items():
        for method, nbytes in zip(("tuckerstream", "sz3", "sperr-offline"), row, strict=True):
            case = {"field": "thermal", "tolerance": tolerance, "method": method}
            key = f"thermal {markdown.power(tolerance)} {method}"
            records[key] = case | {"bytes": nbytes, "error": 0.99 * tolerance}
    losses = size.render(records)["size-losses"].splitlines()[2:]
    assert losses == ["| `thermal` | 1e-2 | SPERR, offline | none | 20,000 | 30,000 | 50% |"]
    assert [target.met for target in size.targets(records)] == [False, True, True]


def section(name, problem=None):
    def measure(run):
        yield "seconds", 1.0004
        if problem:
            raise problem

    return SimpleNamespace(
        measure=measure,
        render=lambda records: {name: f"{name} took {records['seconds']}"},
        targets=lambda records: [Target(name, records["seconds"], 1, " s")],
    )


@pytest.mark.parametrize(("problem", "sound"), [(Unavailable("no"), True), (OSError("no"), False)])
def test_a_section_that_stops_leaves_no_stale_figure_and_spares_the_rest(
    tmp_path, monkeypatch, problem, sound
):
    monkeypatch.setattr("benchmarks.report.use_one_thread", lambda: None)
    page = tmp_path / "page.md"
    names = ("a", "b", "page-targets")
    page.write_text("".join(f"text\n<!-- begin {n} -->\nold\n<!-- end {n} -->\n" for n in names))
    for first, expected in ((section("a"), True), (section("a", problem), sound)):
        report = Report("page", {"a": first, "b": section("b")}, tmp_path)
        assert report.measure("ab", tmp_path / "cache", merge=False) == expected
        report.publish()
    assert block(page, "a") == "Not measured in this run."
    assert block(page, "b") == "b took 1.0004"
    assert block(page, "page-targets").endswith("| b | **no** | 1.0004 s | ≤ 1 s |")
    assert page.read_text().count("text\n") == 3


@pytest.mark.parametrize(
    ("value", "shown"), [(1234567, "1,234,567"), (0.012345, "0.0123"), (9.996, "10.0"), (0.0, "0")]
)
def test_numbers_keep_three_digits(value, shown):
    assert markdown.number(value) == shown


def test_the_meter_sees_a_passing_allocation_and_not_an_earlier_one():
    script = """
import numpy as np
from benchmarks.isolation import Meter
np.ones(20_000_000)
meter = Meter()
np.ones(5_000_000)
print(meter.read()["memory"])
"""
    assert int(python("-c", script)) == pytest.approx(40e6, rel=0.1)


def test_the_compiled_host_reads_its_last_step_back_in_bound(tmp_path):
    program = solver.build(ROOT / "benchmarks" / "steady.c", tmp_path)
    record = solver.steady_state(program, tmp_path / "run.bp", cells=24, ghosts=2, threads=1)
    assert 1e-5 < record["error"] <= 1e-3
