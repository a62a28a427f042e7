"""The commands rewrite the docs from their records, and the gauges measure what they claim to."""

import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from benchmarks import compare, fields, lowrank, markdown, programs, segments
from benchmarks.isolation import ROOT, isolated
from benchmarks.report import Report
from benchmarks.section import Unavailable


def python(*arguments):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def block(page, name):
    return page.read_text().split(f"<!-- begin {name} -->\n")[1].split("\n<!-- end")[0]


def write_page(page, names):
    page.write_text("".join(f"text\n<!-- begin {n} -->\nold\n<!-- end {n} -->\n" for n in names))
    return page


def test_the_command_measures_a_folder_and_a_rerun_keeps_the_other_records(tmp_path):
    page = write_page(tmp_path / "benchmarks.md", ["size", "time", "large"])
    np.save(tmp_path / "dye.npy", np.stack(list(fields.fronts(12, (24, 32)))))
    command = ["-m", "benchmarks", "--data", tmp_path, "--docs", tmp_path, "--only", "compare"]
    command += ["--cache", tmp_path / "cache", "--fields", "dye", "--methods"]
    python(*command, "tuckerstream", "zfp-offline")
    printed = python(*command, "sz3", "release", "--release", sys.executable)

    stored = json.loads((tmp_path / "results" / "benchmarks.json").read_text())
    records = stored["sections"]["compare"]
    methods = ("tuckerstream", "zfp-offline", "sz3", "release")
    assert list(records) == [f"dye: {method}" for method in methods]
    for method in methods[:3]:
        kilobytes = round(records[f"dye: {method}"]["bytes"] / 1e3, 1)
        assert markdown.number(kilobytes) in block(page, "size")
    assert records["dye: tuckerstream"]["worker"] > 1e6
    assert compare.speeds(records["dye: sz3"]) in block(page, "time")
    assert block(page, "large") == "Not measured in this run."
    assert "dye: bytes ÷ release" in printed
    assert "release" not in page.read_text()


def test_a_peer_that_wins_is_marked_and_a_missed_target_is_told(tmp_path):
    common = {"raw": 10**6, "shape": [9, 4, 4, 4], "read": 1, "memory": 0, "segments": 1}
    figures = {"tuckerstream": (30_000, 2), "sz3": (90_000, 1), "sperr-offline": (20_000, 5)}
    records = {
        f"dense/block: {method}": common | {"bytes": nbytes, "cpu": cpu, "models": 1}
        for method, (nbytes, cpu) in figures.items()
    }
    assert "| 30.0 | – | 90.0 | – | – | **20.0** SPERR | – |" in compare.render(records)["size"]
    missed = [target.case for target in compare.targets(records) if not target.met]
    assert missed == ["dense/block: write ÷ SZ3"]
    compare.draw(records, tmp_path)
    assert (tmp_path / "size-time.png").read_bytes().startswith(b"\x89PNG")


def section(name, problem=None):
    def measure(run):
        if problem:
            raise problem
        yield "seconds", 1.0004

    return SimpleNamespace(
        measure=measure,
        render=lambda records: {name: f"{name} took {records['seconds']}"},
    )


@pytest.mark.parametrize(("problem", "sound"), [(Unavailable("no"), True), (OSError("no"), False)])
def test_a_section_that_stops_leaves_no_stale_figure_and_spares_the_rest(
    tmp_path, monkeypatch, problem, sound
):
    monkeypatch.setattr("benchmarks.report.use_one_thread", lambda: None)
    page = write_page(tmp_path / "page.md", "ab")
    for first, expected in ((section("a"), True), (section("a", problem), sound)):
        report = Report("page", {"a": first, "b": section("b")}, tmp_path)
        assert report.measure("ab", cache=tmp_path / "cache") == expected
        report.publish("page.md")
    assert block(page, "a") == "Not measured in this run."
    assert block(page, "b") == "b took 1.0004"
    assert page.read_text().count("text\n") == 2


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


def test_the_meter_counts_the_cpu_time_of_a_child_while_it_lives_and_after():
    script = """
import subprocess, sys
from benchmarks.isolation import Meter
meter = Meter()
burn = "import time\\nwhile time.process_time() < 0.2: pass\\nprint(flush=True); input()"
child = subprocess.Popen([sys.executable, "-c", burn], stdin=-1, stdout=-1)
child.stdout.readline()
print(meter.read()["cpu"])
child.communicate(b"\\n")
print(meter.read()["cpu"])
"""
    living, ended = map(float, python("-c", script).split())
    assert 0.19 < living <= ended < 2 * living


def test_the_compiled_host_reads_its_last_step_back_in_bound(tmp_path):
    program = programs.build(ROOT / "benchmarks" / "steady.c", tmp_path)
    record = lowrank.steady_state(program, tmp_path / "run.bp", cells=24, ghosts=2)
    assert 1e-5 < record["error"] <= 1e-3


def test_the_archive_of_many_segments_gives_back_its_box(tmp_path):
    assert segments.write(tmp_path / "run.bp", windows=1) == {"segments": 10_000}
    assert isolated(segments.read, tmp_path / "run.bp")["cpu"] > 0  # it checks the box itself
