"""`info`, `verify` and `plot`, and what all commands share."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib.image
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.bound import assert_within
from support.commands import command, refusal
from support.samples import waves, write_netcdf, write_ocean
from tuckerstream.cli import figure

COMMANDS = ("compress", "decompress", "info", "verify", "plot")
LOOSE = ("--tolerance", "1e-3")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    directory = tmp_path_factory.mktemp("ocean")
    sst = write_ocean(directory / "a.nc")
    command("compress", directory / "a.nc", directory / "a.bp", *LOOSE)
    return directory, sst


@pytest.fixture(autouse=True)
def sst(made, tmp_path, monkeypatch):
    shutil.copytree(made[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return made[1].copy()


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_examples_that_parse(name, monkeypatch):
    examples = command(name, "--help").out.partition("examples:\n")[2].splitlines()
    monkeypatch.setattr(sys.modules[f"tuckerstream.cli.{name}"], "run", lambda args: 7)
    assert examples
    for line in examples:
        command(*shlex.split(line.partition("|")[0])[1:], code=7)


@pytest.mark.parametrize("words", ["info", "verify", "decompress o.nc", "plot -o o.png"])
def test_a_path_that_is_no_archive_is_a_mistake(words):
    name, *rest = words.split()
    assert "there is no archive" in refusal(name, "none.bp", *rest)
    assert "not a tuckerstream archive" in refusal(name, "a.nc", *rest)


def test_info_agrees_with_the_archive(sst, tmp_path):
    about = json.loads(command("info", "a.bp", "--json").out, parse_constant=pytest.fail)
    field = about["fields"]["sst"]
    assert (field["shape"], field["dims"], field["tolerance"]) == (
        [6, 12, 16],
        ["lat", "lon"],
        1e-3,
    )
    assert about["bytes"] == sum(file.stat().st_size for file in (tmp_path / "a.bp").iterdir())
    assert field["ratio"] == sst.nbytes / sum(segment["bytes"] for segment in field["segments"])
    true_error = 1e-3 * assert_within(sst, ts.open("a.bp")["sst"][:], 1e-3, missing=1e20)
    assert true_error <= field["guaranteed_error"] <= 1e-3
    shown = command("info", "a.bp").out
    assert re.search(
        r"field +type +shape +tolerance +guaranteed +ranks +segments +size +ratio", shown
    )
    assert re.search(r"sst +float32 +6x12x16 +0.001 +0.00", shown)
    assert "time: 15 to 165 days since 2000-01-01 (360_day calendar)" in shown


@pytest.fixture
def mixed():
    """An archive whose "u" has a model in its first 20 steps alone, and whose "noise" has none."""
    noise = np.random.default_rng(0).normal(size=(20, 24, 32))
    for mode, steps in (("create", waves(20, (24, 32))), ("append", noise)):
        with ts.Writer("m.bp", tolerance=1e-3, mode=mode) as writer:
            for step, other in zip(steps, noise, strict=True):
                writer.push({"u": step, "noise": other})
    return ts.open("m.bp")


def test_info_says_how_many_segments_have_ranks(mixed):
    ranks = ",".join(map(str, mixed["u"].segments[0].ranks))
    shown = command("info", "m.bp").out
    assert re.search(rf"\nu .* {ranks} \(in 1 of 2\) +2 ", shown)
    assert re.search(r"\nnoise .* no model +2 ", shown)


def test_an_archive_without_steps():
    ts.Writer("e.bp", tolerance=1e-3).close()
    assert "0 steps" in command("info", "e.bp").out
    assert "intact" in command("verify", "e.bp").out
    assert "no step" in refusal("plot", "e.bp", "-o", "e.png")
    assert "no step" in refusal("decompress", "e.bp", "e.nc")


def test_verify_reports_the_true_errors(sst):
    shown = command("verify", "a.bp", "--against", "a.nc").out
    relative, _, pointwise = map(float, re.search(r"sst +6 +(\S+) +(\S+) +(\S+)", shown).groups())
    decoded = ts.open("a.bp")["sst"][:]
    assert relative == pytest.approx(1e-3 * assert_within(sst, decoded, 1e-3, missing=1e20), 1e-3)
    assert pointwise == pytest.approx(np.abs(sst - decoded).max(), 1e-3)


@pytest.mark.parametrize(
    ("name", "index", "value", "message"),
    [
        ("sst", (4, 6, 6), 12.5, 'field "sst", step 4: its error is'),
        ("sst", (2, 6, 6), 1e20, 'field "sst", step 2: 1 cells are missing on one side'),
        ("sst", (1, 6, 6), np.inf, "step 1: it has cells that are not finite"),
        ("time_bnds", (3, 0), 90.000001, 'field "time_bnds", step 3: it is not exactly equal'),
        ("lon", 5, 0.0, '"lon" is not exactly equal'),
        ("time", 5, 999.0, "the archive lacks 1 of the input's 6 steps"),
    ],
)
def test_verify_fails_on_any_difference_out_of_bound(name, index, value, message):
    with netCDF4.Dataset("a.nc", "a") as file:
        file[name][index] = value
    assert message in command("verify", "a.bp", "--against", "a.nc", code=1).err


def test_verify_does_not_show_an_error_of_zero_where_it_could_measure_none():
    with netCDF4.Dataset("a.nc", "a") as file:
        file["sst"][:, 6, 6] = 1e20
    shown = command("verify", "a.bp", "--against", "a.nc", code=1).out
    assert re.search(r"sst +6 +inf +inf +inf +failed", shown)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_verify_judges_each_variable_at_any_scale(scale):
    values = scale * np.stack([waves(), 1e-6 * waves(phase=1)], 1)
    np.save("y.npy", values)
    command("compress", "y.npy", "y.bp", *LOOSE, "--variable-axis", "slowest")
    command("verify", "y.bp", "--against", "y.npy")
    values[3, 1] *= 1.003
    np.save("y.npy", values)
    assert "step 3" in command("verify", "y.bp", "--against", "y.npy", code=1).err


def test_verify_takes_part_of_the_input_and_finds_the_time_axis_itself():
    write_ocean("late.nc", 2, first=4)
    assert "2 of 6" in command("verify", "a.bp", "--against", "late.nc").out
    np.savez("u.npz", u=np.moveaxis(waves(), 0, 2), other=np.ones((3, 3, 3, 3, 9)))
    command(
        "compress", "u.npz", "u.bp", "--var", "u", "--time-axis", "-1", "--abs-tolerance", "0.01"
    )
    command("verify", "u.bp", "--against", "u.npz")


def test_verify_never_passes_without_comparing():
    write_netcdf("b.nc", {"wind": (("time", "y", "x"), waves())})
    assert "none of the archive's fields" in refusal("verify", "a.bp", "--against", "b.nc")
    write_netcdf("c.nc", {"sst": (("time", "lat", "lon"), waves(4, (12, 16)))})
    assert "has 4 steps and the archive has 6" in refusal("verify", "a.bp", "--against", "c.nc")


def test_verify_finds_a_flipped_byte(tmp_path):
    assert "is intact" in command("verify", "a.bp").out
    path = tmp_path / "a.bp" / "data.0"
    data = bytearray(path.read_bytes())
    data[len(data) * 2 // 3] ^= 1
    path.write_bytes(data)
    assert "intact" not in command("verify", "a.bp", code=1).out


@pytest.fixture
def drawn(monkeypatch):
    """The panels of the latest figure, by title."""
    panels, draw = {}, figure.draw

    def watch(*arguments):
        result = draw(*arguments)
        panels.update({axes.get_title().partition(" (")[0]: axes for axes in result.axes})
        return result

    monkeypatch.setattr(figure, "draw", watch)
    return panels


def test_plot_shows_the_step_beside_the_original(sst, drawn):
    command("plot", "a.bp", "-o", "a.png", "--step", "2", "--against", "a.nc")
    assert matplotlib.image.imread("a.png").std() > 0.1
    original, decoded, difference = (
        drawn[title].collections[0].get_array()
        for title in ("original", "decompressed", "decompressed − original")
    )
    assert_array_equal(original.filled(np.float32(1e20)), sst[2])
    assert_array_equal(decoded.filled(np.float32(1e20)), ts.open("a.bp")["sst"][2])
    assert_allclose(difference, decoded - original)
    assert drawn["original"].get_xlabel() == "lon [degrees_east]"
    (measured,) = (line for line in drawn["relative error"].lines if line.get_label() == "measured")
    assert len(measured.get_ydata()) == 6
    assert {"ranks", "bytes per step"} <= drawn.keys()
    assert "--overwrite" in refusal("plot", "a.bp", "-o", "a.png")


def test_plot_shades_the_steps_that_have_no_ranks(mixed, drawn):
    command("plot", "m.bp", "-o", "m.png", "--var", "u")
    stairs = {patch.get_label(): patch.get_data().values for patch in drawn["ranks"].patches}
    assert_array_equal(stairs["time"], [mixed["u"].segments[0].ranks[0]] * 20 + [np.nan] * 20)
    assert_array_equal(stairs["no Tucker model"], [0] * 20 + [1] * 20)
    sizes = drawn["bytes per step"].patches[0].get_data().values
    assert sizes.sum() == pytest.approx(mixed["u"].nbytes)


def test_plot_cuts_a_plane_and_draws_lines_and_numbers(drawn):
    cube = waves(3, (6, 8, 10))
    with ts.Writer("c.bp", exact=True) as writer:
        for step in cube:
            writer.push({"$cube_": step, "line": step[0, 0], "total": step.sum()})
    command("plot", "c.bp", "-o", "cube.png", "--box", ":,2,:")
    assert_array_equal(drawn["decompressed"].collections[0].get_array(), cube[2, :, 2])
    command("plot", "c.bp", "-o", "line.svg", "--var", "line", "--step", "-3")
    assert_array_equal(drawn["decompressed"].lines[0].get_ydata(), cube[0, 0, 0])
    command("plot", "c.bp", "-o", "total.pdf", "--var", "total")
    assert_allclose(drawn[""].lines[0].get_ydata(), cube.sum((1, 2, 3)))


def test_plot_explains_mistakes(monkeypatch):
    assert "steps 0 to 5" in refusal("plot", "a.bp", "-o", "a.png", "--step", "6")
    assert "must end in" in refusal("plot", "a.bp", "-o", "a.txt")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in command("plot", "a.bp", "-o", "a.png", code=4).err


def test_the_first_try_in_the_manual_works():
    page = (Path(__file__).parents[2] / "docs/command-line.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    for line in re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1].splitlines():
        assert not command(*shlex.split(line)[1:]).err
    with netCDF4.Dataset("part.nc") as file:
        assert (file["u"].dimensions, file["u"].shape) == (("t", "y", "x"), (10, 64, 64))
