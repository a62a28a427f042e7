"""Patches come back as they were put, within the bounds of the whole step."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tuckerstream as ts
from support.meshes import (
    assert_holds_run,
    assert_keeps_groups,
    front,
    on_level,
    put_step,
    random_run,
    split,
    write_run,
)
from tuckerstream.patches import keep_steps
from tuckerstream.patches.record import unpack_layout

SHAPE = (12, 20)


def stored(path, run, shape=SHAPE, ratio=2, **options):
    with ts.Writer(path / "run.bp", mode="overwrite", **options) as writer:
        writer.set_mesh(shape, ratio=ratio)
        write_run(writer, run)
    return ts.open(path / "run.bp")["rho"]


def changed(run, change):
    return [
        {key: change(values, step) for key, values in patches.items()}
        for step, patches in enumerate(run)
    ]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    shape=st.lists(st.integers(1, 11), min_size=1, max_size=3).map(tuple),
    levels=st.integers(1, 3),
    ratio=st.sampled_from([2, 3]),
    leaves=st.booleans(),
    seed=st.integers(0, 99),
    bound=st.sampled_from([{"tolerance": 1e-3}, {"max_error_of_range": 1e-3}, {"exact": True}]),
)
def test_any_mesh_comes_back(tmp_path_factory, shape, levels, ratio, leaves, seed, bound):
    run = random_run(shape, 5, levels, seed, regrid=2, ratio=ratio, leaves=leaves, most=5)
    field = stored(tmp_path_factory.mktemp("mesh"), run, shape, ratio, **bound)
    assert_holds_run(field, run, **bound)
    assert field.levels == 1 + max(level for patches in run for level, _ in patches)
    patches = {(patch.level, patch.start): patch.values for patch in field.patches(-1)}
    rng = np.random.default_rng(seed)
    for level in range(levels + (len(shape) < 3)):
        expected, grid = on_level(patches, shape, level, ratio), field.at_level(level)
        np.testing.assert_allclose(grid[-1], expected, rtol=1e-12)
        box = tuple(slice(rng.integers(n), None, rng.integers(1, 4)) for n in expected.shape)
        np.testing.assert_allclose(grid[4, *box], expected[box], rtol=1e-12)


@pytest.mark.parametrize(
    "bound",
    [
        {"tolerance": 1e-4},
        {"abs_tolerance": 1e-3},
        {"max_error": 1e-3},
        {"max_error_of_value": 1e-3},
        {"tolerance": 1e-3, "max_error_of_range": 2e-3},
        {"tolerance": 1e-2, "keep_range": True, "keep_zeros": True},
    ],
    ids=" ".join,
)
def test_every_bound_holds_while_the_field_shrinks(tmp_path, bound):
    run = random_run(SHAPE, 40, dtype="f4")
    run = changed(run, lambda values, step: np.clip(values - 1.5, 0, 1.2) * 0.8**step)
    assert_holds_run(stored(tmp_path, run, **bound), run, **bound)


@pytest.mark.parametrize("missing", [None, 1e20])
@pytest.mark.parametrize("bound", [{"tolerance": 1e-3}, {"max_error_of_range": 1e-3}], ids=" ".join)
def test_each_level_keeps_its_sum(tmp_path, bound, missing):
    run = random_run(SHAPE, 10, dtype="f4", leaves=False)
    if missing:
        run = changed(run, lambda values, _: np.where(values < 1.5, missing, values))
    field = stored(tmp_path, run, keep_sum=True, missing=missing, **bound)
    assert_holds_run(field, run, missing=missing, **bound)
    assert_keeps_groups(field, run, keep_sum=True, missing=missing, max_error=1)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(
    "bound",
    [{"tolerance": 1e-3, "keep_sum": True}, {"max_error_of_range": 1e-3, "keep_range": True}],
    ids=" ".join,
)
def test_each_layer_of_each_level_keeps_the_bound(tmp_path, bound, axis):
    run = changed(random_run(SHAPE, 7), lambda values, _: values**-8)
    assert_keeps_groups(stored(tmp_path, run, layer_axis=axis, **bound), run, axis, **bound)


def test_layers_lie_within_variables(tmp_path):
    run = changed(random_run(SHAPE, 4), lambda values, _: values**-8)
    both = changed(run, lambda values, _: np.stack([1e6 * values, values]))
    field = stored(tmp_path, both, tolerance=1e-3, variable_axis=0, layer_axis=2)
    second = SimpleNamespace(
        patches=lambda i: [replace(p, values=p.values[1]) for p in field.patches(i)]
    )
    assert_keeps_groups(second, run, 1, tolerance=1e-3)


@pytest.mark.parametrize("options", [{"codec": "tucker"}, {"effort": "high"}, {"threads": 2}])
def test_options_of_the_encoder_apply(tmp_path, options):
    run = random_run(SHAPE, 6)
    field = stored(tmp_path, run, tolerance=1e-3, **options)
    assert_holds_run(field, run, tolerance=1e-3)
    assert "codec" not in options or {segment.codec for segment in field.segments} == {"tucker"}


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_each_variable_keeps_its_own_bound(tmp_path, axis):
    run = changed(random_run(SHAPE, 5), lambda v, _: np.stack([v, 1e-9 * np.sin(3 * v)], axis))
    field = stored(tmp_path, run, tolerance=1e-3, variable_axis=axis)
    assert_holds_run(field, run, tolerance=1e-3, variable_axis=axis)
    second = {(p.level, p.start): p.values.take(1, axis) for p in field.patches(2)}
    np.testing.assert_allclose(field.at_level(1)[2].take(1, axis), on_level(second, SHAPE, 1))
    np.testing.assert_allclose(field.norms()[2, 1], np.linalg.norm(on_level(second, SHAPE, 0)))


@pytest.mark.parametrize("dtype", ["i8", "u1", "?", "f2", "c16"])
def test_other_types_are_exact(tmp_path, dtype):
    run = changed(random_run(SHAPE, 4), lambda values, _: (40 * values // 1 % 7).astype(dtype))
    field = stored(tmp_path, run, tolerance=1e-3, exact=dtype == "c16")
    assert_holds_run(field, run, exact=True)
    assert field.exact and field[:].dtype == dtype


@pytest.mark.parametrize("value", [0.0, 0.7, 0.7 - 2j])
@pytest.mark.parametrize(
    "options",
    [{"tolerance": 1e-3}, {"max_error": 1e-3, "missing": -9.0}, {"max_error_of_range": 1e-3}],
    ids=" ".join,
)
def test_a_uniform_step_is_exact_while_the_mesh_changes(tmp_path, value, options):
    run = random_run(SHAPE, 6, regrid=1, dtype=type(value))
    run = changed(run, lambda cells, step: cells if step % 3 else np.full_like(cells, value))
    field = stored(tmp_path, run, compress_complex=True, **options)
    for step in (0, 3):
        assert all((patch.values == value).all() for patch in field.patches(step))


def test_complex_patches_are_compressed_on_request(tmp_path):
    run = changed(random_run(SHAPE, 4), lambda values, _: np.exp(2j * values))
    field = stored(tmp_path, run, tolerance=1e-3, compress_complex=True)
    assert not field.exact
    assert_holds_run(field, run, tolerance=1e-3)


@pytest.mark.parametrize("missing", [np.nan, 1e20])
def test_holes_and_missing_cells_read_as_missing(tmp_path, missing):
    run = changed(random_run(SHAPE, 7), lambda values, _: np.where(values < 1.5, missing, values))
    run = [dict(list(patches.items())[3:]) for patches in run]
    field = stored(tmp_path, run, tolerance=1e-3, missing=missing)
    assert_holds_run(field, run, tolerance=1e-3, missing=missing)
    read = {(p.level, p.start): np.where(p.values < 9, p.values, np.nan) for p in field.patches(6)}
    for level in range(3):
        expected = np.nan_to_num(on_level(read, SHAPE, level), nan=missing)
        np.testing.assert_allclose(field.at_level(level)[6], expected)


def test_a_declared_fill_value_counts_as_missing(tmp_path):
    with ts.Writer(tmp_path / "run.bp", max_error=1e-3) as writer:
        writer.set_mesh([4])
        writer.describe("rho", attrs={"_FillValue": -999.0})
        writer.put_patch("rho", np.ma.masked_less([1.0, 2.0], 1.5), [0])
        writer.end_step()
    values = ts.open(tmp_path / "run.bp")["rho"][0]
    np.testing.assert_allclose(values, [-999, 2, -999, -999], atol=1e-3, rtol=0)


def test_a_patch_may_end_within_a_coarser_cell(tmp_path):
    run = [{(0, (0,)): np.array([1.0]), (0, (2,)): np.array([3.0]), (2, (3,)): np.arange(6.0)}]
    field = stored(tmp_path, run, (3,), exact=True)
    assert field[0].tolist() == [1, 2.5, 3]
    assert field.at_level(1)[0].tolist() == [1, 0.5, 1.5, 3.5, 4, 3]


def test_ghost_cells_strides_and_byte_order_change_nothing(tmp_path):
    run = random_run(SHAPE, 3)
    plain = stored(tmp_path, run, tolerance=1e-3).at_level(2)[:]
    for form in (
        lambda values, _: np.pad(values, 2, constant_values=np.nan)[2:-2, 2:-2],
        lambda values, _: np.asfortranarray(values[::-1])[::-1],
        lambda values, _: values.astype(">f8"),
        lambda values, _: values.tolist(),
    ):
        field = stored(tmp_path, changed(run, form), tolerance=1e-3)
        assert np.array_equal(field.at_level(2)[:], plain)


def test_threads_may_put_at_once_and_reuse_their_arrays(tmp_path):
    run = random_run(SHAPE, 3)
    with ts.Writer(tmp_path / "run.bp", exact=True) as writer, ThreadPoolExecutor(4) as pool:
        writer.set_mesh(SHAPE)

        def put(key, values):
            writer.put_patch("rho", scratch := values.copy(), key[1], key[0])
            scratch[...] = np.nan

        for patches in run:
            list(pool.map(put, patches, patches.values()))
            writer.end_step()
    assert_holds_run(ts.open(tmp_path / "run.bp")["rho"], run, exact=True)


def test_level_0_alone_is_an_ordinary_field_at_the_cost_of_one(tmp_path):
    shape, rng = (20, 24, 28), np.random.default_rng(0)
    steps = np.stack([front(shape, 0, (0, 0, 0), shape, step) for step in range(12)])
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-3) as writer:
        writer.set_mesh(shape)
        for step in steps:
            writer.put("whole", step)
            for start, count in split([0, 0, 0], list(shape), rng, 14):
                box = tuple(slice(at, at + n) for at, n in zip(start, count, strict=True))
                writer.put_patch("rho", step[box], start)
            writer.end_step()
    archive = ts.open(tmp_path / "run.bp")
    field, values = archive["rho"], archive["rho"][:]
    assert field.shape == steps.shape and field.levels == 1
    assert sum(part.nbytes for part in field.segments) < 1.1 * archive["whole"].nbytes
    assert np.linalg.norm(values - steps) <= 1e-3 * np.linalg.norm(steps)
    for key in (np.s_[:, 3, 4, 5], np.s_[::-3, [7, 1], ..., 2:20:5], np.s_[2, values[2] > 2.5]):
        np.testing.assert_allclose(field[key], values[key], 1e-12)
    np.testing.assert_allclose(field.time_variance(), values.var(axis=0), atol=1e-12)
    np.testing.assert_allclose(field.spatial_mean(axes=(1, 2)), values.mean(axis=(2, 3)))
    centred = (values - values.mean(axis=0)).reshape(12, -1)
    np.testing.assert_allclose(field.pod(2).singular_values, np.linalg.svdvals(centred)[:2], 1e-6)
    assert np.array_equal(
        pickle.loads(pickle.dumps(field.at_level(1)))[3, ::2, ::2, ::2], values[3]
    )
    [patch] = archive["whole"].patches(1)
    assert (patch.level, patch.start) == (0, (0, 0, 0)) and patch.values.shape == shape
    assert archive.check() == ()


def test_chosen_patches_are_those_of_the_layout(tmp_path):
    field = stored(tmp_path, random_run(SHAPE, 2), tolerance=1e-3)
    layout, everything = field.layout(1), field.patches(1)
    assert [patch.start for patch in everything] == list(map(tuple, layout.starts.tolist()))
    for chosen, rows in (
        (field.patches(1, levels=1), np.flatnonzero(layout.levels == 1)),
        (field.patches(1, levels={0, 2}), np.flatnonzero(layout.levels != 1)),
        (field.patches(1, which=[5, 0, 5]), [5, 0, 5]),
        (field.patches(1, levels=7), []),
    ):
        for patch, row in zip(chosen, rows, strict=True):
            assert np.array_equal(patch.values, everything[row].values)


def test_a_box_decodes_only_the_stacks_near_it(tmp_path):
    shape = (512, 512)
    run = [{(0, (0, 0)): front(shape, 0, (0, 0), shape, step).astype("f4")} for step in range(8)]
    field = stored(tmp_path, run, shape, tolerance=1e-3, memory_limit="12MB")
    threaded = ts.open(tmp_path / "run.bp", threads=2)["rho"][3]
    assert np.linalg.norm(threaded - run[3][0, (0, 0)]) <= 1e-3 * np.linalg.norm(run[3][0, (0, 0)])
    field[3, :20, :20]
    assert (
        len(field._assembler.cache._entries) == 1 < len([s for s in field.segments if 3 in s.steps])
    )


def test_a_deep_level_is_read_without_its_whole_grid(tmp_path):
    far = 2**40 + 2**20
    run = [{(0, (0, 0, 0)): np.ones((2, 2, 2)), (40, (far, 0, far)): np.full((2, 2, 2), 5.0)}]
    field = stored(tmp_path, run, (2, 2, 2), exact=True)
    assert field.at_level(40)[0, far - 1 : far + 3, 1, far].tolist() == [1, 5, 5, 1]
    assert field.at_level(40)[0, :: 2**39, 0, 0].tolist() == [1] * 4


def test_fields_share_a_layout_record_and_so_do_windows(tmp_path):
    [patches] = random_run(SHAPE, 1)
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-3) as writer:
        writer.set_mesh(SHAPE)
        for _ in range(128):
            put_step(writer, "a", patches)
            put_step(writer, "b", patches)
            writer.end_step()
    segments = [
        s for field in ts.open(tmp_path / "run.bp").values() for s in field._stored.segments
    ]
    assert len(segments) == 4 and len({segment.mask for segment in segments}) == 1


def test_steps_can_be_taken_from_a_layout_record_twice(tmp_path):
    field = stored(tmp_path, random_run(SHAPE, 9), tolerance=1e-3)
    layout = keep_steps(field._stored.segments[0].mask.read(), range(2, 9, 2))
    assert unpack_layout(keep_steps(layout, [1, 3]), field.mesh).kept == (4, 8)


def test_flushed_steps_survive_and_a_restart_goes_on(tmp_path):
    run, other = random_run(SHAPE, 12), random_run(SHAPE, 12, seed=1)
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-3, flush_every=4) as writer:
        writer.set_mesh(SHAPE)
        write_run(writer, run[:10])
        running = ts.open(tmp_path / "run.bp")["rho"]
        killed = shutil.copytree(tmp_path / "run.bp", tmp_path / "killed.bp")
    assert_holds_run(running, run[:8], tolerance=1e-3)
    (tmp_path / "plain").mkdir()
    unflushed = stored(tmp_path / "plain", run[:10], tolerance=1e-3)
    assert np.array_equal(ts.open(tmp_path / "run.bp")["rho"][:], unflushed[:])
    for path in (killed, tmp_path / "run.bp"):
        with ts.Writer(path, tolerance=1e-3, mode="append", resume_step=6) as writer:
            writer.set_mesh(SHAPE)
            write_run(writer, other[6:], first=6)
        assert_holds_run(ts.open(path)["rho"], run[:6] + other[6:], tolerance=1e-3)
        assert ts.open(path).check() == ()


def test_damage_costs_only_its_window(tmp_path):
    run = random_run(SHAPE, 40)
    segment = stored(tmp_path, run, tolerance=1e-3)._stored.segments[0]
    for blob in (segment.payload, segment.mask):
        with open(blob.path, "r+b") as file:
            file.seek(blob.offset + 5)
            file.write(b"\xff" * 4)
        archive = ts.open(tmp_path / "run.bp")
        with pytest.raises(ts.DamagedError, match='field "rho", steps 0-31'):
            archive["rho"].patches(3)
        assert len(archive["rho"].patches(35)) == len(run[35]) and archive.check()
