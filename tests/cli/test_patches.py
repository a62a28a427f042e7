"""`info`, `plot`, `verify` and `advise` on fields of patches."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.commands import command, refusal
from support.meshes import on_level, random_run, write_run
from support.snapshots import write_plotfile
from tuckerstream.cli import figure
from tuckerstream.cli.advice import search
from tuckerstream.cli.patch_comparison import patch_deviation
from tuckerstream.sinks.claims import bound_of
from tuckerstream.snapshots import open_source
from tuckerstream.snapshots.snapshot import Snapshot
from tuckerstream.sources import Request


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Snapshot, "units", lambda _: {})  # which take yt long to find


@pytest.fixture
def panels(monkeypatch):
    found, draw = {}, figure.draw

    def watch(*arguments):
        result = draw(*arguments)
        found.update({axes.get_title().partition(" (")[0]: axes for axes in result.axes})
        return result

    monkeypatch.setattr(figure, "draw", watch)
    return found


def stored(run, shape, path="a.bp", options="exact"):
    with ts.Writer._from_string(path, options, fortran=False) as writer:
        writer.set_mesh(shape, [0] * len(shape), [n / 2 for n in shape])
        write_run(writer, run)
    return ts.open(path)


def gradient_error(given, read):
    """Of one step, from its patches by (level, start)."""

    def energy(patches):
        slopes = (np.gradient(values, 2.0**-level) for (level, _), values in patches)
        return sum(np.square(each).sum() for each in slopes)

    errors = [((p.level, p.start), p.values - given[p.level, p.start]) for p in read]
    return np.sqrt(energy(errors) / energy(given.items()))


def test_info_counts_the_patches_and_cells_of_each_level():
    run = random_run((20, 24), 6)
    stored(run, (20, 24))
    about = json.loads(command("info", "a.bp", "--json").out)
    counts = [[sum(level == k for level, _ in step) for step in run] for k in range(3)]
    assert [level["patches"] for level in about["fields"]["rho"]["levels"]] == [
        [min(own), max(own)] for own in counts
    ]
    assert about["raw_bytes"] == sum(values.nbytes for step in run for values in step.values())
    shown = command("info", "a.bp").out
    assert "mesh: 20x24 cells from (0, 0) to (10, 12), ratio 2" in shown
    assert re.search(rf"\n +2 +80x96 +{min(counts[2])} to {max(counts[2])} ", shown)


@pytest.mark.parametrize("leaves", [True, False])
@pytest.mark.parametrize("shape", [(60,), (20, 24), (12, 10, 14)])
def test_plot_draws_the_finest_data_and_outlines_the_patches_that_it_cuts(shape, leaves, panels):
    run = random_run(shape, 1, leaves=leaves, seed=1)
    finest = stored(run, shape)["rho"].levels - 1
    command("plot", "a.bp", "-o", "a.png", *["--box", "3,:,:"] * (len(shape) == 3))
    axes, expected, cut = panels["decompressed"], on_level(run[0], shape, finest), run[0]
    assert finest and "patches" in panels
    if len(shape) == 1:
        assert_array_equal(axes.lines[0].get_ydata(), expected)
        return
    if len(shape) == 3:
        expected = expected[int(3.5 * 2**finest)]
        cut = {(n, at): v for (n, at), v in cut.items() if 0 <= 3.5 * 2**n - at[0] < len(v)}
    assert_array_equal(axes.collections[0].get_array(), expected)
    corners = [tuple(p.vertices[0]) for each in axes.collections[1:] for p in each.get_paths()]
    assert sorted(corners) == sorted((at[-1] / 2 / 2**n, at[-2] / 2 / 2**n) for n, at in cut)


def test_plot_picks_one_variable_of_stacked_patches(panels):
    run = random_run((20, 24), 1)
    stacked = [{key: np.stack([-values, values], 1) for key, values in run[0].items()}]
    finest = stored(stacked, (20, 24), options="exact, variable_axis=1")["rho"].levels - 1
    command("plot", "a.bp", "-o", "a.png", "--box", ":,1,:")
    expected = on_level(run[0], (20, 24), finest)
    assert_array_equal(panels["decompressed"].collections[0].get_array(), expected)


def test_snapshots_are_advised_on_verified_and_drawn(panels):
    boxes = [(0, (0, 0), (12, 16)), (1, (4, 8), (8, 12))]
    steps = [write_plotfile(Path(f"plt{k:05}"), k, (12, 16), boxes, ["rho"]) for k in range(3)]
    advice = json.loads(command("advise", "plt*", "--json").out)
    command("compress", "plt*", "a.bp", *advice["flags"].split())
    field = ts.open("a.bp")["rho"]
    given = [{(r // 2, at): v for (r, at), v in step["rho"].items()} for step in steps]
    errors = [gradient_error(step, field.patches(k)) for k, step in enumerate(given)]
    assert advice["fields"]["rho"]["advised"]["gradient_error"] == pytest.approx(max(errors))
    assert f" {100 * max(errors):.3g}% " in command("verify", "a.bp", "--against", "plt*").out
    command("plot", "a.bp", "-o", "a.png", "--against", "plt*")
    assert_array_equal(
        panels["original"].collections[0].get_array(), on_level(given[2], (12, 16), 1)
    )
    assert_allclose(panels["gradient's error"].lines[0].get_ydata(), errors)
    np.save("rho.npy", field[:])
    assert "Give the snapshots" in refusal("verify", "a.bp", "--against", "rho.npy")


@pytest.mark.parametrize(
    ("options", "change", "fault"),
    [
        ("layer_axis=0", 0, None),
        ("layer_axis=0", 0.02, "on level 1, layer 5, its error is"),
        ("keep_sum", 0, None),
        ("keep_sum", 1e-9, "on level 0, its sum has drifted"),
    ],
)
def test_layers_and_sums_are_checked_on_each_level(options, change, fault):
    boxes = [(0, (0, 0), (12, 16)), (1, (4, 8), (8, 12))]
    write_plotfile(Path("plt00000"), 0, (12, 16), boxes, ["rho"])
    given = dict(open_source(["plt00000"], Request(), print).patches(0, ["rho"]))["rho"]
    with ts.Writer._from_string("a.bp", f"tolerance=1e-3, {options}", fortran=False) as writer:
        writer.set_mesh((12, 16))
        write_run(writer, [{(patch.level, patch.start): patch.values for patch in given}])
    field = ts.open("a.bp")["rho"]
    read = [patch.values.copy() for patch in given]
    read[1][1, 0] += change  # which only moves some of the sum to another level
    read[0][0, 0] -= change * field.keep_sum
    found = patch_deviation(given, read, field, bound_of(field))
    assert found.fault is None if fault is None else fault in found.fault
    if not change:
        shown = command("verify", "a.bp", "--against", "plt00000").out
        relative, layer = re.search(r"\nrho +1 +(\S+).*\nrho +\S+ +(\S+)", shown, re.S).groups()
        assert (
            layer == "-"
            if field.keep_sum
            else float(layer[:-1]) == pytest.approx(100 * float(relative), 0.01)
        )


def test_some_of_the_patches_forecast_them_all(monkeypatch):
    monkeypatch.setattr(search, "_CELLS", 1_200_000)
    monkeypatch.setattr(search, "LEVELS", (1.0, 10.0))
    rng, starts = np.random.default_rng(0), list(np.ndindex(16, 16))
    boxes = [(0, (32 * j, 32 * i)) for j, i in starts[:255]] + [
        (1, (960 + 32 * j, 960 + 32 * i)) for j, i in np.ndindex(2, 2)
    ]
    run = [{box: rng.normal(size=(32, 32)).cumsum(1) for box in boxes} for _ in range(10)]
    stored(run, (512, 512))
    result = command("advise", "a.bp", "--gradient-error", 0.02)
    assert re.search(r"tried on [345]\d% of the patches", result.out)
    size, unit = re.search(r"about (\S+) (\w+)", " ".join(result.out.split())).groups()
    full = stored(run, (512, 512), "b.bp", result.out.splitlines()[-1].strip())
    assert (float(size), unit) == (pytest.approx(full.nbytes / 1e6, rel=0.1), "MB")
    assert 0.015 < gradient_error(run[0], full["rho"].patches(0)) <= 0.02
