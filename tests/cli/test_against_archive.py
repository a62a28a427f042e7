"""`verify` and `plot`, with another archive as the original."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support.commands import command, refusal
from support.meshes import put_step, random_run

SHAPE = (20, 24)


@pytest.fixture(autouse=True)
def _in_a_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def flow(step):
    values = np.sin(np.indices(SHAPE).prod(0) / 40 + step / 3).astype("f4")
    values[3, 4] = np.nan
    return values


def write(path, steps, *, spoilt=None, length=1.0, **options):
    """A field with a missing cell, one that skips steps, one that changes shape, and a scalar."""
    with ts.Writer(path, missing=np.nan, fields={"ids": {"exact": True}}, **options) as writer:
        writer.set_coordinate("x", np.linspace(0, length, SHAPE[1]))
        writer.describe("u", dims=("y", "x"))
        for step in range(steps):
            arrays = {"u": flow(step) * (1.01 if step == spoilt else 1), "n": step}
            arrays |= {"ids": np.arange(1.0 + step % 3)} | ({"p": flow(-step)} if step % 2 else {})
            writer.push(arrays, time=step / 4)


def test_a_run_is_measured_against_the_sample_of_its_first_steps():
    write("sample.bp", 6, exact=True)
    write("run.bp", 10, tolerance=1e-3)
    result = command("verify", "run.bp", "--against", "sample.bp")
    assert not result.err
    assert re.search(r"^p +3 of 5 ", result.out, re.M)
    assert re.search(r"^ids +6 of 10 .* exact", result.out, re.M)
    with ts.open("run.bp") as run:
        errors = [
            np.nansum((run["u"][k] - flow(k)) ** 2) / np.nansum(flow(k) ** 2) for k in range(6)
        ]
    printed = re.search(r"^u +6 of 10 +(\S+)", result.out, re.M)[1]
    assert float(printed) == pytest.approx(max(errors) ** 0.5, rel=1e-3)
    command("plot", "run.bp", "-o", "p.png", "--var", "p", "--step", "3", "--against", "sample.bp")
    assert "at step 9" in refusal("plot", "run.bp", "-o", "q.png", "--against", "sample.bp")


@pytest.mark.parametrize(
    ("steps", "change", "fault"),
    [
        (6, {"spoilt": 4}, 'field "u", step 4: its error is'),
        (6, {"length": 2.0}, '"x" is not exactly equal'),
        (8, {}, "lacks 2 of the input's 8 steps"),
    ],
)
def test_a_difference_from_the_sample_fails(steps, change, fault):
    write("sample.bp", steps, exact=True, **change)
    write("run.bp", 6, tolerance=1e-3)
    assert fault in command("verify", "run.bp", "--against", "sample.bp", code=1).err


def test_patches_are_compared_beside_arrays():
    run = random_run((16, 16), 4)
    for path, scale, options in [
        ("sample.bp", 1, {"exact": True}),
        ("run.bp", 1, {"tolerance": 1e-3}),
        ("other.bp", 2, {"tolerance": 1e-3}),
    ]:
        with ts.Writer(path, **options) as writer:
            writer.set_mesh((16, 16))
            for step, patches in enumerate(run):
                put_step(writer, "rho", {at: scale * cells for at, cells in patches.items()})
                writer.push({"mass": float(scale)}, time=step)
    assert "within its bound" in command("verify", "run.bp", "--against", "sample.bp").out
    command("plot", "run.bp", "-o", "rho.png", "--against", "sample.bp")
    faults = command("verify", "other.bp", "--against", "sample.bp", code=1).err
    assert 'field "rho", step 3' in faults
    assert 'field "mass", step 3' in faults


def test_the_original_may_be_packed_but_is_one_intact_archive():
    write("sample.bp", 4, exact=True)
    write("run.bp", 4, tolerance=1e-3)
    shutil.make_archive("samples", "zip", base_dir="sample.bp")
    for packed in "samples.zip", "samples.zip/sample.bp":
        assert "within its bound" in command("verify", "run.bp", "--against", packed).out
    assert "Give it alone" in refusal("verify", "run.bp", "--against", "sample.bp", "samples.zip")
    data = Path("sample.bp/data.0")
    data.write_bytes(data.read_bytes()[:2000])
    assert "cannot stand for the original" in refusal("verify", "run.bp", "--against", "sample.bp")


def test_a_lossy_original_is_pointed_out():
    write("run.bp", 4, tolerance=1e-4)
    command("copy", "run.bp", "small.bp", "--tolerance", "1e-2")
    assert "not the true ones" in command("verify", "small.bp", "--against", "run.bp").err
