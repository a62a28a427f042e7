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

COMMANDS = ("advise", "compress", "decompress", "info", "verify", "plot")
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
    """An archive whose "u" has a model in its first 20 steps alone, and whose "flat" has none."""
    flat = np.arange(1.0, 21)[:, None, None] * np.ones((24, 32))
    for mode, steps in (("create", waves(20, (24, 32))), ("append", flat)):
        with ts.Writer("m.bp", tolerance=1e-3, mode=mode) as writer:
            for step, other in zip(steps, flat, strict=True):
                writer.push({"u": step, "flat": other})
    return ts.open("m.bp")


def test_info_says_how_many_segments_have_ranks(mixed):
    ranks = ",".join(map(str, mixed["u"].segments[0].ranks))
    shown = command("info", "m.bp").out
    assert re.search(rf"\nu .* {ranks} \(in 1 of 2\) +2 ", shown)
    assert re.search(r"\nflat .* no model +2 ", shown)


def test_info_shows_the_bounds_on_each_cell():
    options = {
        "a": {"max_error": 0.5, "max_error_of_value": 0.01},
        "b": {"max_error_of_range": 1e-3, "keep_range": True, "keep_zeros": True},
    }
    with ts.Writer("c.bp", tolerance=0.02, fields=options) as writer:
        writer.push(dict.fromkeys("abc", waves()[0]))
    shown = command("info", "c.bp").out
    assert re.search(r"\na .* 0.02 .* 0.5 or 0.01 of value ", shown)
    assert re.search(r"\nb .* 0.02 .* 0.001 of range, keep_range, keep_zeros ", shown)
    fields = json.loads(command("info", "c.bp", "--json").out)["fields"]
    assert all(own.items() <= fields[name].items() for name, own in options.items())


def test_info_shows_layers_and_sums_and_verify_checks_them():
    options = "--variable-axis none --layer-axis sst=lat --keep-sum"
    command("compress", "a.nc", "k.bp", *LOOSE, *options.split())
    assert re.search(r"\nsst .* layer_axis=lat, keep_sum ", command("info", "k.bp").out)
    field = json.loads(command("info", "k.bp", "--json").out)["fields"]["sst"]
    assert (field["layer_axis"], field["keep_sum"]) == (0, True)
    command("verify", "k.bp", "--against", "a.nc")
    with netCDF4.Dataset("a.nc", "a") as file:
        file["sst"][2, 6, 6] += 1e-3
    told = command("verify", "k.bp", "--against", "a.nc", code=1).err
    assert "step 2: in layer 6, its sum has drifted" in told


def test_a_copied_box_has_no_bound_to_show_or_to_check(sst):
    command("copy", "a.bp", "box.bp", "--box", "6:12,:")
    shown = command("info", "box.bp").out
    assert re.search(r"\nsst .* none +none ", shown) and "\nsst: " in shown
    np.savez("box.npz", sst=sst[:, 6:])
    result = command("verify", "box.bp", "--against", "box.npz")
    assert "no bound on the error to check: sst" in result.err and "within" not in result.out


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
    """The panels of the latest figure, by their titles, and its own under "title"."""
    panels, draw = {}, figure.draw

    def watch(*arguments):
        result = draw(*arguments)
        panels.clear()
        panels["title"] = result.get_suptitle()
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
    largest = np.abs(sst - ts.open("a.bp")["sst"][:]).max(axis=(1, 2))
    assert_allclose(drawn["largest cell error"].lines[0].get_ydata(), largest, rtol=1e-5)
    assert {"bytes per step", "worst layer's error", "gradient's error", "spectrum"} < drawn.keys()
    drift = np.where(sst < 1e20, ts.open("a.bp")["sst"][:] - sst, 0).sum((1, 2), float)
    drift /= np.abs(sst).sum((1, 2), float, where=sst < 1e20)
    assert_allclose(drawn["drift of the sum"].lines[0].get_ydata(), drift, rtol=1e-4)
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


def test_plot_names_the_plane_and_is_white_at_zero_where_there_are_both_signs(drawn):
    cube = waves(3, (2, 6, 8, 10))
    cube[:, :, 3] = np.nan
    with ts.Writer("c.bp", tolerance=1e-3, missing=np.nan, variable_axis=0) as writer:
        writer.set_coordinate("z", 2.5 * np.arange(6), attrs={"units": "m"})
        writer.set_coordinate("species", ["H2", "OH"])
        for name in "Yu":
            writer.describe(name, dims=("species", "z", "y", "x"))
        for step in cube:
            writer.push({"Y": step, "u": step - 10.5})
    command("plot", "c.bp", "-o", "u.png", "--var", "u", "--box", "z=1")
    assert drawn["title"].endswith("species = OH, z = 2.5 m")
    mesh = drawn["decompressed"].collections[0]
    assert (mesh.cmap.name, mesh.norm(0)) == ("RdBu_r", 0.5)
    command("plot", "c.bp", "-o", "Y.png", "--var", "Y")
    assert drawn["title"].endswith("z = 5 m")  # since the middle plane is all missing
    assert drawn["decompressed"].collections[0].cmap.name == "viridis"


def test_plot_finds_a_coordinate_that_is_not_named_like_its_axis(drawn):
    with ts.Writer("c.bp", exact=True) as writer:
        writer.set_coordinate("dz", np.ones(6), dims=["k"])
        writer.set_coordinate("depth", 10.0 * np.arange(6), dims=["k"])
        writer.set_coordinate("xc", np.arange(10) / 2, dims=["i"])
        writer.describe("u", dims=("k", "j", "i"), attrs={"coordinates": "depth"})
        writer.push({"u": waves(1, (6, 8, 10))[0]})
    command("plot", "c.bp", "-o", "u.png")
    assert drawn["title"].endswith("depth = 30")
    plane = drawn["decompressed"]
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("xc", "j index")


def test_plot_and_info_follow_a_tolerance_that_an_append_changed(drawn):
    steps = np.random.default_rng(0).normal(size=(6, 24, 32))
    for mode, tolerance, part in (("create", 1e-2, steps[:3]), ("append", 1e-4, steps[3:])):
        with ts.Writer("c.bp", tolerance=tolerance, mode=mode) as writer:
            for step in part:
                writer.push({"u": step})
    np.save("u.npy", steps)
    command("plot", "c.bp", "-o", "u.png", "--against", "u.npy")
    panel = drawn["relative error"]
    stairs = {patch.get_label(): patch.get_data().values for patch in panel.patches}
    error = np.linalg.norm(ts.open("c.bp")["u"][:] - steps, axis=(1, 2))
    error /= np.linalg.norm(steps, axis=(1, 2))
    assert_allclose(panel.lines[0].get_ydata(), error)
    assert_array_equal(stairs["tolerance"], [1e-2] * 3 + [1e-4] * 3)
    assert (error <= stairs["guaranteed"]).all()
    assert (stairs["guaranteed"] <= stairs["tolerance"]).all()
    segments = json.loads(command("info", "c.bp", "--json").out)["fields"]["u"]["segments"]
    assert [s["bound"] for s in segments] == [{"tolerance": 1e-2}, {"tolerance": 1e-4}]


@pytest.mark.parametrize(
    ("key", "title"),
    [("max_error", ""), ("max_error_of_range", " / range"), ("max_error_of_value", " / value")],
)
def test_plot_draws_the_largest_error_in_the_terms_of_its_bound(drawn, key, title):
    steps = 10 + np.random.default_rng(0).normal(size=(4, 24, 32))
    with ts.Writer("c.bp", **{key: 0.1}) as writer:
        for step in steps:
            writer.push({"u": step})
    np.save("u.npy", steps)
    command("plot", "c.bp", "-o", "u.png", "--against", "u.npy")
    unit = {"": 1, " / range": np.ptp(steps, axis=(1, 2), keepdims=True), " / value": steps}[title]
    largest = (np.abs(ts.open("c.bp")["u"][:] - steps) / unit).max(axis=(1, 2))
    panel = drawn["largest cell error" + title]
    assert_allclose(panel.lines[0].get_ydata(), largest)
    assert_array_equal(panel.patches[0].get_data().values, [0.1] * 4)
    assert "relative error" in drawn and not drawn["relative error"].patches


def test_plot_draws_no_panel_for_what_a_field_does_not_have(mixed, drawn):
    command("plot", "m.bp", "-o", "m.png", "--var", "flat")
    assert drawn.keys() == {"title", "decompressed", "relative error", "bytes per step"}
    command("compress", "a.nc", "e.bp", *LOOSE, "--exact", "sst")
    command("plot", "e.bp", "-o", "e.png", "--var", "sst", "--against", "a.nc")
    assert drawn.keys() == {"title", "original", "decompressed", "bytes per step"}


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
