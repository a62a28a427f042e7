"""Patches come along in a copy and, on level 0, into HDF5 that stays compressed."""

import h5py
import numpy as np
import pytest

import tuckerstream as ts
from support import meshes
from support.commands import command, refusal
from tuckerstream.sharing import hdf5

SHAPE = (20, 14, 12)


def write(path, run, **options):
    with ts.Writer(path, **options) as writer:
        writer.set_mesh(SHAPE, lower=(0, 0, -6), upper=(10, 7, 6))
        meshes.write_run(writer, run)
    return path


def as_run(field):
    return [{(p.level, p.start): p.values for p in field.patches(k)} for k in range(len(field))]


def clipped(run, box):
    """By brute force: the cells of each patch whose cell of level 0 is in the box."""
    cut_run = []
    for patches in run:
        cut_run.append(cut := {})
        for (level, start), values in patches.items():
            cells = [
                [c for c in range(at, at + n) if side.start <= c >> level < side.stop]
                for at, n, side in zip(start, values.shape[-3:], box, strict=True)
            ]
            if all(cells):
                corner = tuple(
                    c[0] - (side.start << level) for c, side in zip(cells, box, strict=True)
                )
                own = (np.subtract(c, at) for c, at in zip(cells, start, strict=True))
                cut[level, corner] = values[..., *np.ix_(*own)]
    return cut_run


def text(box):
    return ",".join(f"{side.start}:{side.stop}" for side in box)


@pytest.fixture(scope="module")
def refined(tmp_path_factory):
    run = meshes.random_run(SHAPE, 8)
    return write(tmp_path_factory.mktemp("patches") / "run.bp", run, max_error=1e-3), run


def test_steps_and_a_box_of_a_box_keep_the_patches_bits(refined, tmp_path):
    path, _ = refined
    for name, steps, box in (
        ("a", "1:", np.s_[3:17, 0:14, 2:9]),
        ("b", "::2", np.s_[5:9, 6:7, 0:7]),
    ):
        source = ts.open(path)["rho"]
        command("copy", path, path := tmp_path / name, "--steps", steps, "--box", text(box))
        copy = ts.open(path)
        expected = clipped(eval(f"as_run(source)[{steps}]"), box)
        meshes.assert_holds_run(copy["rho"], expected, exact=True)
        assert copy["rho"].levels == 1 + max(level for step in expected for level, _ in step)
        assert copy["rho"].max_error == 1e-3 and copy["rho"].nbytes <= source.nbytes + 40
        np.testing.assert_allclose(copy["rho"][0], source[int(steps[0] == "1"), *box], rtol=1e-14)
        assert copy.check() == ()
    assert (copy.mesh.lower, copy.mesh.upper) == ((4, 3, -4), (6, 3.5, 3))


def test_a_box_of_patches_takes_no_stride(refined, tmp_path):
    assert "no stride" in refusal("copy", refined[0], tmp_path / "out.bp", "--box", "::2,:,:")


@pytest.mark.parametrize("box", [np.s_[0:20, 0:14, 0:12], np.s_[1:19, 3:14, 0:11]])
def test_a_looser_bound_holds_for_the_original_patches(refined, tmp_path, box):
    path, run = refined
    command("copy", path, tmp_path / "out.bp", "--max-error", "2e-2", "--box", text(box))
    field = ts.open(tmp_path / "out.bp")["rho"]
    assert field.max_error == 2e-2 and field.nbytes < ts.open(path)["rho"].nbytes
    meshes.assert_holds_run(field, clipped(run, box), max_error=2e-2)


def test_a_bound_of_another_kind_is_checked_on_the_layers_of_each_level(tmp_path):
    run = meshes.random_run(SHAPE, 4, levels=2)
    path = write(tmp_path / "run.bp", run, max_error=1e-7, layer_axis=1)
    command("copy", path, tmp_path / "out.bp", "--tolerance", "1e-2")
    field = ts.open(tmp_path / "out.bp")["rho"]
    assert field.tolerance == 1e-2
    meshes.assert_keeps_groups(field, run, layer_axis=1, tolerance=1e-2)


def test_a_quiet_layer_is_not_hidden_by_the_same_row_of_other_patches(tmp_path):
    loud = np.random.default_rng(0).normal(size=(10, *SHAPE[1:]))
    run = [{(0, (0, 0, 0)): loud, (0, (10, 0, 0)): 1e-6 * loud}]
    path = write(tmp_path / "run.bp", run, max_error=1e-5, layer_axis=0)
    assert "does not follow" in refusal("copy", path, tmp_path / "out.bp", "--tolerance", "1e-2")


@pytest.fixture(scope="module", params=[3, 100], ids=["regridded", "steady"])
def uniform(request, tmp_path_factory):
    """Three variables on level 0, with a hole, over a restart that cuts a window."""
    run = meshes.random_run(SHAPE, 9, levels=1, regrid=request.param, dtype="f4")
    run = [{k: np.stack([v, -v, 2 * v]) for k, v in sorted(step.items())[1:]} for step in run]
    path = tmp_path_factory.mktemp("patches") / "run.bp"
    options = {"tolerance": 1e-3, "variable_axis": 0, "missing": -99, "mode": "append"}
    write(path, run[:7], **options)
    with ts.Writer(path, resume_step=5, **options) as writer:
        writer.set_mesh(SHAPE, lower=(0, 0, -6), upper=(10, 7, 6))
        meshes.write_run(writer, run[5:], first=5)
    return path


def test_variables_of_patches_can_be_chosen_with_their_bound(uniform, tmp_path):
    command("copy", uniform, tmp_path / "out.bp", "--box", "::2,:,:,:")
    field = ts.open(tmp_path / "out.bp")["rho"]
    assert field.tolerance == 1e-3
    np.testing.assert_array_equal(field[:], ts.open(uniform)["rho"][:, ::2], strict=True)


@pytest.mark.parametrize(("steps", "box"), [(":", ":,:,:,:"), ("1::3", "1:,2:19:3,5:6,:9")])
def test_patches_on_level_0_stay_compressed_in_hdf5(uniform, tmp_path, monkeypatch, steps, box):
    monkeypatch.setattr(hdf5, "_CHUNK_BYTES", 1)
    command("copy", uniform, tmp_path / "box.bp", "--box", ":,1:,:,1:")
    for path in (uniform, tmp_path / "box.bp"):
        flags = "--keep-compressed", "--overwrite", "--steps", steps, "--box", box
        command("decompress", path, tmp_path / "run.h5", *flags)
        with h5py.File(tmp_path / "run.h5") as file:
            assert file["rho"].is_virtual
            expected = eval(f"ts.open(path)['rho'][{steps}, {box}]")
            np.testing.assert_array_equal(file["rho"][:], expected, strict=True)


def test_a_copied_box_that_lacks_some_bricks_can_be_read_from_hdf5(tmp_path):
    rng, shape = np.random.default_rng(0), (64, 32, 32)
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-3, codec="tucker", missing=np.nan) as writer:
        writer.set_mesh(shape)
        for _ in range(4):
            for brick in np.ndindex(8, 4, 4):
                if sum(brick) % 2:
                    writer.put_patch("rho", rng.random((8, 8, 8)), np.multiply(brick, 8))
            writer.end_step()
    command("copy", tmp_path / "run.bp", tmp_path / "box.bp", "--box", "30:40,:,:")
    field = ts.open(tmp_path / "box.bp")["rho"]
    assert field.nbytes < ts.open(tmp_path / "run.bp")["rho"].nbytes * 0.8
    command("decompress", tmp_path / "box.bp", tmp_path / "box.h5", "--keep-compressed")
    with h5py.File(tmp_path / "box.h5") as file:
        assert file["rho"].is_virtual and file["rho"][:].tobytes() == field[:].tobytes()


def test_several_levels_go_into_hdf5_as_plain_values_with_a_warning(refined, tmp_path):
    told = command("decompress", refined[0], tmp_path / "run.h5", "--keep-compressed").err
    assert "has several levels" in told
    with h5py.File(tmp_path / "run.h5") as file:
        np.testing.assert_array_equal(file["rho"][:], ts.open(refined[0])["rho"][:], strict=True)
