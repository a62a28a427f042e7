"""`tuckerstream copy` keeps every bit, and records only what is true of the solver's values."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import tuckerstream as ts
from support import archives, samples
from support.bound import assert_within
from support.commands import command, refusal
from tuckerstream.archive.crop import Crop, unwrap
from tuckerstream.bound import LIMITS, Bound
from tuckerstream.sharing.promises import share_used
from tuckerstream.sinks.claims import bound_of

SOURCE_BOUND = "tuckerstream_source_bound"


def assert_same_bits(first, second):
    first, second = np.asarray(first), np.asarray(second)
    assert (first.dtype, first.shape) == (second.dtype, second.shape)
    assert first.tobytes() == second.tobytes()


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def turbulence(steps=12, dtype=np.float32):
    noise = np.random.default_rng(1).normal(size=(steps, 40, 48))
    return (samples.waves(steps, (40, 48)) + 0.3 * noise).astype(dtype)


def write(path, data, times=None, **options):
    with ts.Writer(path, **options) as writer:
        for step, values in enumerate(data):
            writer.push({"u": values}, None if times is None else times[step])
    return path


@pytest.mark.parametrize("steps", [":", "3:", "1:-1:3", "-1"])
def test_chosen_steps_keep_their_bits_in_one_part(any_archive, tmp_path, steps):
    before = contents(any_archive)
    command("copy", any_archive, tmp_path / "out.bp", "--steps", steps)
    source, copy = ts.open(any_archive), ts.open(tmp_path / "out.bp")
    chosen = np.atleast_1d(eval(f"np.arange(len(source.times))[{steps}]"))
    assert copy.times.tolist() == source.times[chosen].tolist()
    for name, field in source.items():
        rows = np.flatnonzero(np.isin(field.steps, chosen))
        assert (name in copy) == bool(len(rows))
        for index, row in enumerate(rows):
            assert copy[name].times[index] == field.times[row]
            assert_same_bits(copy[name][index], field[row])
        if len(rows):
            assert (copy[name].dims, list(copy[name].attrs)) == (field.dims, list(field.attrs))
    assert copy.check() == () and copy.coords.keys() == source.coords.keys()
    assert [name for name in os.listdir(tmp_path / "out.bp") if name.endswith("commit")] == [
        "tks.0.0.commit"
    ]
    assert contents(any_archive) == before and os.listdir(tmp_path) == ["out.bp"]


@st.composite
def cuts(draw, length):
    start = draw(st.integers(0, length - 1))
    return slice(start, draw(st.integers(start + 1, length)), draw(st.sampled_from([1, 1, 2, 3])))


@settings(max_examples=12)
@given(data=st.data())
def test_a_box_of_a_box_keeps_its_bits_in_no_more_bytes(any_archive, tmp_path_factory, data):
    source = ts.open(any_archive)
    names = [n for n, f in source.items() if f.ndim > 1 and all(f.shape) and f.levels == 1]
    name = data.draw(st.sampled_from(names))
    path, field = any_archive, source[name]
    for _ in range(2):
        box = [data.draw(cuts(length)) for length in field.shape[1:]]
        text = ",".join(f"{side.start}:{side.stop}:{side.step}" for side in box)
        out = tmp_path_factory.mktemp("box") / "out.bp"
        command("copy", path, out, "--var", name, "--box", text)
        cut = ts.open(out)[name]
        assert_same_bits(cut[:], field[:, *box])
        assert cut.nbytes <= field.nbytes + 32 * len(cut.segments)  # for the crop and the label
        path, field = out, cut


def test_statistics_and_models_are_those_of_what_was_chosen(varied, tmp_path):
    for number, flags in enumerate([("--steps", "1::2"), ("--box", "2:19,1:17,1:16")]):
        out = tmp_path / f"{number}.bp"
        command("copy", varied, out, "--var", "smooth,rough,tide,sea", *flags)
        for field in ts.open(out).values():
            values = np.ma.masked_invalid(np.ma.masked_equal(field[:], np.float32(1e20)))
            means = values.astype("f8").mean(axis=(1, 2, 3))
            np.testing.assert_allclose(field.spatial_mean(), means, rtol=1e-6)
    field = ts.open(tmp_path / "0.bp")["smooth"]
    first = field.segments[0]
    np.testing.assert_allclose(first.model().reconstruct(), field[first.steps], rtol=1e-6)
    assert ts.open(tmp_path / "1.bp")["smooth"].segments[0].model() is None


def test_labels_and_coordinates_are_cut_with_the_fields(tmp_path):
    samples.write_ocean(tmp_path / "in.nc")
    command("compress", tmp_path / "in.nc", tmp_path / "run.bp", "--tolerance", "1e-3")
    flags = "--var", "sst", "--steps", "1:5", "--box", "lat=2:9"
    command("copy", tmp_path / "run.bp", tmp_path / "out.bp", *flags)
    source, copy = ts.open(tmp_path / "run.bp"), ts.open(tmp_path / "out.bp")
    assert (copy.attrs, copy.time_attrs) == (source.attrs, source.time_attrs)
    assert_same_bits(copy.coords["lat"].values, source.coords["lat"].values[2:9])
    assert_same_bits(copy.coords["lon"].values, source.coords["lon"].values)
    assert_same_bits(copy["time_bnds"][:], source["time_bnds"][1:5])
    assert copy.coords["crs"].attrs == source.coords["crs"].attrs


def test_a_box_keeps_the_edges_of_its_cells_and_a_static_series_its_steps(tmp_path):
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-3) as writer:
        writer.set_coordinate("x", np.arange(8.0))
        writer.set_coordinate("forcing", [5, 6, 7], dims=("time",))
        writer.describe("u", dims=("x",))
        for step in samples.waves(3, (7,)):
            writer.push({"u": step})
    command("copy", tmp_path / "run.bp", tmp_path / "out.bp", "--box", "2:5", "--steps", "1:")
    coords = ts.open(tmp_path / "out.bp").coords
    assert (coords["x"].values.tolist(), coords["forcing"].values.tolist()) == (
        [2, 3, 4, 5],
        [6, 7],
    )


@pytest.mark.parametrize(
    ("options", "box", "holds"),
    [
        ({"tolerance": 1e-3}, "0:9,:", {}),
        ({"max_error_of_range": 1e-3, "keep_range": True}, "0:9,:", {}),
        ({"tolerance": 1e-3, "max_error": 0.02}, "0:9,:", {"max_error": 0.02}),
        ({"tolerance": 1e-3, "variable_axis": 0}, "0:2,:", {"tolerance": 1e-3}),
        ({"tolerance": 1e-3, "variable_axis": 0}, ":,0:9", {}),
        ({"tolerance": 1e-3}, ":,:", {"tolerance": 1e-3}),
    ],
)
def test_a_box_records_only_the_bounds_that_hold_for_it(tmp_path, options, box, holds):
    data = turbulence(3)[:, :12]
    write(tmp_path / "run.bp", data, **options)
    command("copy", tmp_path / "run.bp", tmp_path / "out.bp", "--box", box)
    field = ts.open(tmp_path / "out.bp")["u"]
    assert bound_of(field).settings() == holds
    if holds:
        assert_within(eval(f"data[:, {box}]"), field[:], variable_axis=field.variable_axis, **holds)
    if holds.keys() < options.keys() - {"variable_axis"}:
        assert "of steps of 12x48 cells" in field.attrs[SOURCE_BOUND]
        assert "0.001" in command("info", tmp_path / "out.bp").out
    else:
        assert SOURCE_BOUND not in field.attrs


def test_what_a_restart_replaced_is_left_out_and_the_run_can_go_on(tmp_path):
    path = archives.write(tmp_path / "run.bp", 30)
    archives.write(path, 12, run=1, mode="append", resume_step=7)
    command("copy", path, tmp_path / "out.bp")
    assert ts.open(tmp_path / "out.bp").nbytes < 0.7 * ts.open(path).nbytes
    archives.write(tmp_path / "out.bp", 14, run=2, mode="append")
    archives.assert_holds(ts.open(tmp_path / "out.bp"), [0] * 7 + [1] * 5 + [2] * 2)


def test_sources_are_joined_by_time_and_the_later_one_wins_an_overlap(tmp_path):
    data = turbulence()
    early = write(tmp_path / "a.bp", data[:8], np.arange(8) / 2, tolerance=1e-3)
    late = write(tmp_path / "b.bp", data[6:], np.arange(6, 12) / 2, tolerance=1e-2)
    told = command("copy", late, early, tmp_path / "out.bp", "--steps", "2:").err
    assert "replaces the last 2 of the 8 steps" in told
    field = ts.open(tmp_path / "out.bp")["u"]
    assert (field.times.tolist(), field.tolerance) == ((np.arange(2, 12) / 2).tolist(), 1e-2)
    assert_same_bits(field[:], np.concatenate([ts.open(early)["u"][2:6], ts.open(late)["u"][:]]))
    for segment in field.segments:
        assert_within(data[2:][segment.steps], field[segment.steps], segment.error_bound * 1e-2)
    assert field.segments[0].error_bound <= 0.1


def test_numbered_steps_are_joined_in_the_order_given_and_unlike_bounds_are_told(tmp_path):
    data = turbulence(5)
    first = write(tmp_path / "b.bp", data[:2], tolerance=1e-3)
    second = write(tmp_path / "a.bp", data[2:], max_error=0.5)
    command("copy", first, second, tmp_path / "out.bp")
    field = ts.open(tmp_path / "out.bp")["u"]
    assert (field.times.tolist(), bound_of(field).settings()) == ([0, 1, 2, 3, 4], {})
    assert_within(data, field[:], max_error=0.5)
    assert field.attrs[SOURCE_BOUND] == (
        "Stored with tolerance=0.001 from time 0 to 1, and max_error=0.5 from time 2 to 4."
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": turbulence(2, np.float64)}, "dtype=float32"),
        ({"data": turbulence(2)[:, 1:]}, "shape=(40, 48)"),
        ({"exact": True}, "exact=False"),
        ({"missing": -1}, "missing=None"),
        ({"times": [1, 9]}, "both start at time 1"),
        ({"x": [1, 3]}, 'coordinate "x" differs'),
        ({"units": "cm/s"}, "units=m/s"),
        ({"clock": "h"}, "the time has units=s"),
    ],
)
def test_sources_that_are_not_one_run_are_refused(tmp_path, change, cause):
    usual = turbulence(2)

    def source(name, data=usual, times=(3, 4), x=(1, 2), units="m/s", clock="s", **more):
        with ts.Writer(tmp_path / name, tolerance=1e-3, **more) as writer:
            writer.set_coordinate("x", x)
            writer.describe("u", attrs={"units": units})
            writer.describe_time(attrs={"units": clock})
            for values, time in zip(data, times, strict=True):
                writer.push({"u": values}, time)
        return tmp_path / name

    sources = source("a.bp", times=(1, 2)), source("b.bp", **change)
    assert cause in refusal("copy", *sources, tmp_path / "out.bp")
    assert sorted(os.listdir(tmp_path)) == ["a.bp", "b.bp"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"tolerance": 2e-3}, {"tolerance": 1e-2}),
        ({"abs_tolerance": 0.02}, {"abs_tolerance": 0.1}),
        ({"max_error": 0.02, "keep_range": True}, {"max_error": 0.1}),
        ({"max_error_of_range": 4e-3}, {"max_error_of_range": 2e-2}),
        ({"max_error_of_value": 2e-3}, {"max_error_of_value": 1e-2}),
        ({"max_error": 0.02}, {"abs_tolerance": 0.1}),
        ({"tolerance": 2e-3, "variable_axis": 0}, {"tolerance": 1e-2}),
        ({"tolerance": 2e-3, "variable_axis": 0}, {"abs_tolerance": 0.1}),
        ({"max_error_of_range": 4e-3}, {"max_error": 0.1}),
        ({"max_error": 0.02}, {"tolerance": 1e-2}),
        ({"exact": True}, {"tolerance": 1e-2}),
    ],
)
def test_a_looser_bound_holds_for_the_original_values(tmp_path, first, second):
    data = turbulence()[:, : 3 if "variable_axis" in first else None]
    source = write(tmp_path / "run.bp", data, **first)
    [(key, limit)] = second.items()
    command("copy", source, tmp_path / "out.bp", "--" + key.replace("_", "-"), f"u={limit}")
    field = ts.open(tmp_path / "out.bp")["u"]
    kept = {"keep_range": True} if "keep_range" in first else {}
    assert bound_of(field).settings() == second | kept
    assert assert_within(data, field[:], variable_axis=field.variable_axis, **second, **kept) > 0.5
    assert field.nbytes < 0.8 * ts.open(source)["u"].nbytes
    assert sorted(os.listdir(tmp_path)) == ["out.bp", "run.bp"]


_BOUNDS = st.dictionaries(st.sampled_from(LIMITS), st.floats(1e-3, 0.4), min_size=1, max_size=3)


@settings(max_examples=400)
@given(
    _BOUNDS, _BOUNDS, hnp.arrays("f8", (2, 4), elements=st.floats(-1, 1, width=16)), st.booleans()
)
def test_no_error_within_one_bound_uses_more_of_another_than_is_reckoned(first, second, draws, far):
    original, direction = draws[0] + 3 * far, draws[1]
    if used := _shares(original, direction, first):
        read = original + direction / used  # as far off as the first bound allows
        reckoned = share_used(Bound(**first), Bound(**second), read)
        assert _shares(original, read - original, second) <= reckoned


def _shares(original, error, bound):
    """The largest share of the bound that an error uses; infinite where none is allowed."""
    bound, shares = Bound(**bound), [0.0]
    rms = np.sqrt(np.mean([original**2, error**2], axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        if bound.on_norm:
            shares.append(rms[1] / max(bound.tolerance * rms[0], bound.abs_tolerance))
        if bound.on_cells:
            shares += list(np.abs(error) / bound.allowances(original))
    return np.nanmax(shares)


def test_a_sum_that_is_coded_twice_is_kept_but_not_promised(tmp_path):
    values = np.random.default_rng(0).random((6, 30, 40))
    with ts.Writer(tmp_path / "run.bp", max_error=1e-5, keep_sum=True) as writer:
        for step in values:
            writer.push({"u": step})
    command("copy", tmp_path / "run.bp", tmp_path / "out.bp", "--max-error", "1e-2")
    field = ts.open(tmp_path / "out.bp")["u"]
    assert field.max_error == 1e-2 and not field.keep_sum
    assert "two roundings" in field.attrs["tuckerstream_source_bound"]
    np.testing.assert_allclose(field[:].sum(axis=(1, 2)), values.sum(axis=(1, 2)), rtol=1e-15)


def test_shrinking_keeps_missing_cells_gaps_and_exact_fields(varied, tmp_path):
    flags = "--var", "sea,tide,psi,ids", "--tolerance", "0.02"
    command("copy", varied, tmp_path / "out.bp", *flags)
    source, copy = ts.open(varied), ts.open(tmp_path / "out.bp")
    assert_same_bits(copy["ids"][:], source["ids"][:])
    for name in ("sea", "tide", "psi"):
        assert (copy[name].tolerance, *copy[name].times) == (0.02, *source[name].times)
        assert_within(source[name][:], copy[name][:], 0.019, missing=source[name].missing)


@pytest.mark.parametrize("tolerance", ["1e-3", "1.5e-3"])
def test_a_bound_too_close_to_save_anything_loses_nothing(tmp_path, tolerance):
    source = write(tmp_path / "run.bp", turbulence(), tolerance=1e-3)
    told = command("copy", source, tmp_path / "out.bp", "--tolerance", tolerance).err
    assert ("copied as it is" in told) == (tolerance != "1e-3")
    field = ts.open(tmp_path / "out.bp")["u"]
    assert field.tolerance == 1e-3
    assert_same_bits(field[:], ts.open(source)["u"][:])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--tolerance 1e-4", "tolerance=0.001, from which tolerance=0.0001 does not follow"),
        ("--max-error 0.1", "max_error=0.1 does not follow"),
        ("--tolerance 0.1 --keep-zeros", "keep_zeros does not follow"),
        ("--tolerance 0.1 --box 0:3,:", "Loosen the bound of the whole steps first"),
        ("--tolerance v=0.1", 'given for "v"'),
        ("--tolerance lots", "expected a relative error"),
        ("--var v", 'no variable "v"'),
        ("--steps 50:", "the steps run from 0 to 1"),
        ("--box 90:,:", "selects nothing"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(tmp_path, flags, cause):
    source = write(tmp_path / "run.bp", turbulence(2), tolerance=1e-3)
    assert cause in refusal("copy", source, tmp_path / "out.bp", *flags.split())
    assert os.listdir(tmp_path) == ["run.bp"]


def test_options_from_the_environment_cannot_make_the_bound_false(tmp_path, monkeypatch):
    source = write(tmp_path / "run.bp", turbulence(2), tolerance=1e-3)
    monkeypatch.setenv("TUCKERSTREAM_OPTIONS", "tolerance=0.5")
    assert "Unset it" in refusal("copy", source, tmp_path / "out.bp", "--tolerance", "1e-2")
    assert os.listdir(tmp_path) == ["run.bp"]


def test_only_an_idle_archive_that_is_no_source_is_overwritten(tmp_path):
    source, out = archives.write(tmp_path / "run.bp", 3), tmp_path / "out.bp"
    for inside in (source, source / "new.bp"):
        assert "would change the source" in refusal("copy", source, inside, "--overwrite")
    with ts.Writer(out, tolerance=1e-3):
        assert "give --overwrite" in refusal("copy", source, out)
        assert "is being written" in refusal("copy", source, out, "--overwrite")
    (out / "notes.txt").touch()
    assert "has other files" in refusal("copy", source, out, "--overwrite")
    (out / "notes.txt").unlink()
    command("copy", source, out, "--overwrite")
    archives.assert_holds(ts.open(out), [0] * 3)


def test_a_damaged_segment_is_not_passed_on(tmp_path):
    source = write(tmp_path / "run.bp", turbulence(), tolerance=1e-3)
    content = bytearray((source / "data.0").read_bytes())
    content[len(content) // 2] ^= 1
    (source / "data.0").write_bytes(content)
    assert "fail their checksum" in command("copy", source, tmp_path / "out.bp", code=1).err
    assert os.listdir(tmp_path) == ["run.bp"]


@given(st.binary(max_size=12))
def test_any_crop_lies_within_its_payload_or_is_damage(text):
    good = Crop((9, 300), (np.array([1, 2, 7]), np.array([200, 250]))).wrap(b"rest")
    assert unwrap(good, (3, 2))[0] == b"rest"
    try:
        _, crop = unwrap(good[: len(text) % 7 + 1] + text, (3, 2))
    except ts.DamagedError:
        return
    assert all(axis[-1] < n for axis, n in zip(crop.positions, crop.shape, strict=True))


@pytest.mark.parametrize(
    "options", [{"tolerance": 0.3}, {"max_error": 0.9}, {"tolerance": 0.3, "layer_axis": 2}]
)
def test_a_small_box_leaves_out_the_groups_that_it_does_not_touch(tmp_path, options):
    data = np.random.default_rng(0).normal(size=(6, 96, 96, 64)).astype(np.float32)
    source = write(tmp_path / "run.bp", data, codec="tucker", **options)
    command("copy", source, tmp_path / "out.bp", "--box", "56:,56:,:")
    whole, box = ts.open(source)["u"], ts.open(tmp_path / "out.bp")["u"]
    assert_same_bits(box[:], whole[:, 56:, 56:])
    assert box.nbytes < 0.75 * whole.nbytes
