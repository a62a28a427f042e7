"""`compress` and `verify --against` on AMReX plotfiles and Athena++ files."""

import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tuckerstream as ts
from support.commands import command, refusal
from support.snapshots import write_athena, write_plotfile
from tuckerstream.snapshots.snapshot import Snapshot

BOUND = ("--max-error-of-range", "1e-3")
ROOT = (8, 12, 16)


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _without_units(monkeypatch, request):
    """Finding them takes yt most of a test's time."""
    if "units" not in request.node.name:
        monkeypatch.setattr(Snapshot, "units", lambda _: {})


def plotfile(step, axes=3, names=("density", "x_velocity"), **options):
    """The first step has one level. Later ones have three, and the finer patches move."""
    ratios = options.get("ratios", (2, 2))
    boxes = [(0, (0, 0, 0), (8, 12, 10)), (0, (0, 0, 10), (8, 12, 6))]
    if step:
        start = np.array([1, 2, 2 + step]) * ratios[0]
        boxes += [(1, start, (8, 8, 12)), (2, (start + 2) * ratios[1], (4, 8, 12))]
    boxes = [(n, tuple(map(int, at[-axes:])), shape[-axes:]) for n, at, shape in boxes]
    return write_plotfile(
        Path(f"plt{5 * step:05}"), step / 4, ROOT[-axes:], boxes, names, **options
    )


def athena(step, axes=3, names=("rho", "vel1"), series="out1", refined=None, **options):
    refined = range(step) if refined is None else refined
    path = f"run.{series}.{step:05}.athdf"
    return write_athena(path, step / 4, ROOT[-axes:], (4, 6, 4)[-axes:], refined, names, **options)


def assert_stored(steps, ratio=2):
    """Each patch is in its place, in its own type, and within 1e-3 of its step's range."""
    archive = ts.open("a.bp")
    assert archive.times.tolist() == [step / 4 for step in range(len(steps))]
    for step, fields in enumerate(steps):
        for name, given in fields.items():
            read = {(ratio**p.level, p.start): p.values for p in archive[name].patches(step)}
            assert read.keys() == given.keys()
            allowed = 1e-3 * np.ptp(
                np.concatenate([v.ravel() for v in given.values()]).astype(float)
            )
            for key, values in given.items():
                assert (read[key].dtype, read[key].shape) == (values.dtype, values.shape)
                assert np.abs(read[key].astype(float) - values).max() <= allowed
    return archive


@pytest.mark.parametrize(("axes", "dtype"), [(1, "f8"), (2, "f4"), (3, "f8"), (3, "f4")])
@pytest.mark.parametrize("write", [plotfile, athena])
def test_a_series_keeps_its_patches_names_and_types(write, axes, dtype):
    steps = [write(step, axes, dtype=dtype) for step in range(3)]
    assert not command("compress", "[pr]*", "a.bp", *BOUND).err
    archive = assert_stored(steps)
    assert list(archive) == list(steps[0])
    assert (archive.mesh.shape, archive.mesh.lower) == (ROOT[-axes:], (-1,) * axes)
    assert archive.mesh.spacing(0) == (0.5,) * axes
    field = next(iter(archive.values()))
    assert field.dims == ("z", "y", "x")[-axes:]
    assert "every step compared is within" in command("verify", "a.bp", "--against", "[pr]*").out


@pytest.mark.parametrize(("ratios", "ratio"), [((4, 4), 4), ((4, 2), 2), ((2, 4), 2)])
def test_any_ratios_and_a_domain_whose_indices_start_elsewhere(ratios, ratio):
    steps = [plotfile(step, 2, ratios=ratios, offset=-4) for step in range(2)]
    command("compress", "plt*", "a.bp", *BOUND)
    assert assert_stored(steps, ratio).mesh.ratio == ratio


@pytest.mark.parametrize("write", [plotfile, athena])
def test_the_units_are_the_codes_own(write):
    steps = [write(0, 2)]
    command("compress", "[pr]*", "a.bp", *BOUND)
    density = next(iter(assert_stored(steps).values()))
    assert density.attrs["units"].replace(" ", "") == "code_mass/code_length**3"


def test_an_append_and_what_verify_says_of_other_files():
    steps = [plotfile(step, 2) for step in range(3)]
    command("compress", "plt00000", "a.bp", *BOUND)
    command("compress", "plt00005", "plt00010", "a.bp", *BOUND, "--mode", "append")
    assert "--resume-step 2" in refusal("compress", "plt00010", "a.bp", *BOUND, "--mode=append")
    assert_stored(steps)
    data = Path("plt00005/Level_2/Cell_D_00000")
    data.write_bytes(
        data.read_bytes()[:-8] + (steps[1]["x_velocity"].popitem()[1][-1, -1] + 0.1).tobytes()
    )
    told = command("verify", "a.bp", "--against", "plt*", code=1).err
    assert told.count("error:") == 1 and '"x_velocity", step 1: 1 cells are off' in told
    write_plotfile(Path("other"), 0.5, ROOT[1:], [(0, (0, 0), ROOT[1:])], ["density"])
    assert "as many cells" in command("verify", "a.bp", "--against", "other", code=1).err


def test_a_solvers_archive_is_verified_although_it_put_other_boxes():
    (given,) = plotfile(1, 2, ["density"]).values()
    with ts.Writer("a.bp", max_error=1e-3) as writer:
        writer.set_mesh(ROOT[1:])
        for (refinement, (y, x)), values in given.items():
            for at in range(0, len(values), 4):
                level = refinement.bit_length() - 1
                writer.put_patch("density", values[at : at + 4], (y + at, x), level)
        writer.end_step(0.25)
    assert "within its bound" in command("verify", "a.bp", "--against", "plt00005").out


def test_whole_numbers_stay_exact_and_what_is_not_stored_is_named():
    steps = [plotfile(k, 2, ["density", "owner", "other"], left=-1.0 + k) for k in range(2)]
    Path("plt00005/tracers").mkdir()
    told = command("compress", "plt*", "a.bp", *BOUND, "--var", "density,owner").err
    assert "owner (whole numbers)" in told and "tracers" in told and "the domain moves" in told
    archive = ts.open("a.bp")
    assert "other" not in archive and archive["mesh_lower"][:].tolist() == [[-1, -1], [0, 0]]
    assert_array_equal(archive["owner"].patches(1)[-1].values, steps[1]["owner"].popitem()[1])


def test_two_series_of_one_run_lie_side_by_side_and_their_xdmf_files_do_no_harm():
    steps = [athena(k, 2) | athena(k, 2, ["entropy"], "out2") for k in range(2)]
    Path("run.out1.00000.athdf.xdmf").write_text("<?xml version='1.0'?>\n")
    assert not command("compress", "run.*", "a.bp", *BOUND).err
    assert_stored(steps)


def test_a_stretched_grid_claims_no_even_positions():
    steps = [athena(step, 2, stretch=1.25) for step in range(2)]
    assert "positions count cells" in command("compress", "run.*", "a.bp", *BOUND).err
    archive = assert_stored(steps)
    assert archive.mesh.upper == ROOT[1:] and archive.attrs["RootGridX1"].tolist() == [-1, 7, 1.25]


@pytest.mark.parametrize(
    ("flags", "ghosts"),
    [("", 1), ("--var prim", 0), ("--variable-axis prim=0", 0), ("--exact x1f", 0)],
)
def test_athenas_files_can_still_be_plain_arrays(flags, ghosts):
    for step in range(2):
        athena(step, refined=[], ghosts=ghosts)
    command("compress", "run.*", "a.bp", *BOUND, *flags.split())
    assert ts.open("a.bp")["prim"].shape[:3] == (2, 2, 16)
    command("verify", "a.bp", "--against", "run.*")


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # yt leaves open a file that it fails on
def test_mistakes_and_damage_are_explained():
    for step in range(2):
        plotfile(step, 2)
    assert "Did you mean" in refusal("compress", "plt*", "a.bp", *BOUND, "--var", "densty")
    assert 'names "rho"' in refusal("compress", "plt*", "a.bp", *BOUND, "--exact", "rho")
    assert "Leave out" in refusal("compress", "plt*", "a.bp", *BOUND, "--variable-axis", "0")
    write_plotfile(Path("small"), 9.0, (4, 4), [(0, (0, 0), (4, 4))], ["density"])
    assert "root grid of small is 4x4" in refusal("compress", "plt*", "small", "a.bp", *BOUND)
    assert not Path("a.bp").exists()
    data = Path("plt00005/Level_1/Cell_D_00000")
    data.write_bytes(data.read_bytes()[:-8] + np.float64(np.inf).tobytes())
    assert "inf at step 1 of the input, level 1, index (11, 17)" in refusal(
        "compress", "plt*", "a.bp", *BOUND
    )
    data.write_bytes(data.read_bytes()[:-8])
    assert "yt cannot read plt00005" in refusal("compress", "plt*", "b.bp", *BOUND)


@pytest.mark.parametrize("write", [plotfile, athena])
def test_without_yt_the_extra_is_named(write, monkeypatch):
    for step in range(2):
        write(step, 2)
    monkeypatch.setitem(sys.modules, "yt", None)
    assert "tuckerstream[amr]" in command("compress", "[pr]*", "a.bp", *BOUND, code=4).err
