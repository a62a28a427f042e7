"""What `stage` makes of each kind of variable."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tuckerstream as ts
from support.bound import assert_within
from support.compilers import mpiexec
from support.streams import EXAMPLE, waves

STEPS = 14
T = waves(STEPS)
LATE = waves(STEPS, (6, 20, 10), np.float32)
NOISE = np.random.default_rng(0).normal(size=(STEPS, 40, 3))


def mixed_step(k):
    step = {
        "T": (T.shape[1:], {(0, 0): T[k, :9], (9, 0): T[k, 9:, :20], (9, 20): T[k, 9:, 20:]}),
        "time": np.float64(k / 4),
        "cycle": np.int32(10 * k),
        "ids": np.arange(2**62, 2**62 + 30, dtype=np.uint64) + np.uint64(k),
        "psi": NOISE[k, :, 0] + 1j * NOISE[k, :, 1],
        "particles": NOISE[k, : 5 + k // 3],
        "arrivals": NOISE[k, :k, 0],
        "regridded": waves(1, (16, 16) if k < 11 else (16, 18))[0],
        "patches": [NOISE[k, :2], NOISE[k, 2 : 3 + k]],
        "phase": "état " + "x" * k,
        "bytes": np.arange(200, 256, dtype=np.uint8) - np.uint8(k),
        "signed": np.arange(-128, -100, dtype=np.int8) + np.int8(k),
        "flags": [np.full(3, 255, np.uint8), np.full(k + 1, 128, np.uint8)],
        "half": ((8, 8), {(0, 0): T[k, :4, :8]}),
        "blown": np.where(k == 12, np.inf, T[k]),
        "@title": "a test",
        "@T/units": "K",
        "@late/range": np.array([0.5, 4.5]),
        "@mesh/axes": ["y", "x"],
    }
    if k >= 4 and k % 2 == 0:
        step["late"] = LATE[k]
    return step


@pytest.mark.parametrize(
    ("engine", "ranks"),
    [("SST", 1), ("BP5", 1), pytest.param("SST", 3, marks=pytest.mark.mpi)],
)
def test_every_kind_of_variable_is_kept(site, engine, ranks):
    given = [mixed_step(k) for k in range(STEPS)]
    launcher = mpiexec(ranks) if ranks > 1 else ()
    stage = site.stage(
        "--engine", engine, "--tolerance", "late=1e-5", "--exact", "psi", launcher=launcher
    )
    site.play(given, engine, RendezvousReaderCount=str(ranks)).finish()
    said = stage.finish()

    with ts.open(site.archive) as archive:
        assert_array_equal(archive.times, np.arange(STEPS) / 4)
        assert assert_within(T, archive["T"][:], 1e-3) > 0
        assert len({str(segment.block) for segment in archive["T"].segments}) == ranks
        assert assert_within(LATE[4::2], archive["late"][:], 1e-5) > 0
        assert_array_equal(archive["late"].times, archive.times[4::2])
        for k, step in enumerate(given):
            for name in ("time", "cycle", "ids", "bytes", "signed", "psi", "particles", "arrivals"):
                assert_array_equal(archive[name][k], step[name], strict=True)
            assert_array_equal(archive["flags"][k], np.concatenate(step["flags"]), strict=True)
            assert archive["phase"][k].tobytes().decode() == step["phase"]
            assert_array_equal(archive["patches"][k], NOISE[k, : 3 + k].ravel())
            assert_array_equal(archive["patches:shapes"][k], [(2, 3), (1 + k, 3)])

        grids = [step["regridded"] for step in given]
        assert_within(grids[:11], archive["regridded"][:], 1e-3)
        assert_array_equal(archive["regridded:exact"][:], grids[11:])
        assert_within(np.delete(T, 12, axis=0), archive["blown"][:], 1e-3)
        assert_array_equal(archive["blown:exact"][:], [given[12]["blown"]])
        assert_array_equal(archive["blown:exact"].times, [3.0])
        half = np.concatenate([T[:, :4, :8], np.zeros((STEPS, 4, 8))], axis=1)
        assert_within(half, archive["half"][:], 1e-3)

        assert archive["T"].attrs == {"units": "K"}
        assert_array_equal(archive["late"].attrs["range"], [0.5, 4.5])
        assert archive.attrs["title"] == "a test"
        assert archive.attrs["mesh/axes"] == ["y", "x"]

    for remark in ('"regridded:exact"', '"blown:exact"', '"half" has cells'):
        assert said.count(remark) == 1, said
    assert said.count("warning") == 3, said
    assert said.count(f"{STEPS} steps") == 1, said


def test_flags_choose_variables_their_options_and_the_time(site):
    land = np.where(np.arange(32) < 5, np.nan, T)
    species = np.stack([T, 1e-9 * T[:, ::-1]], axis=1)
    single = T.astype(np.float32)
    given = [
        {"sea": land[k], "Y": species[k], "x": T[0, 0], "f": single[k], "other": T[k]}
        | {"clock": np.int64(60 * k), "time": np.float64(-1), "@axes": ["y", "x"]}
        for k in range(5)
    ]
    chosen = [flag for name in ("sea", "Y", "x", "f", "typo") for flag in ("--var", name)]
    options = ("--missing", "sea=nan", "--variable-axis", "Y=0", "--exact", "x")
    stage = site.stage(*chosen, *options, "--tolerance", "f=1e-9", "--time-var", "clock")
    site.play(given, UseOneTimeAttributes="false").finish()
    said = stage.finish()

    with ts.open(site.archive) as archive:
        assert set(archive) == {"sea", "Y", "x", "f", "clock", "time"}
        assert_array_equal(archive.times, [0, 60, 120, 180, 240])
        assert_within(land[:5], archive["sea"][:], 1e-3, missing=np.nan)
        assert_within(species[:5], archive["Y"][:], 1e-3, variable_axis=0)
        assert_array_equal(archive["x"][:], [T[0, 0]] * 5)
        assert_array_equal(archive["f"][:], single[:5])
    assert '"other" is left out' in said
    assert "--var typo" in said
    assert 'attribute "axes" came empty' in said
    assert "tighter than the limit for float32, 1e-06; it is stored exactly" in said


@pytest.mark.parametrize("layout", ["ghosts", "fortran"])
def test_memory_layouts_local_values_joined_arrays_and_long_doubles(site, exotic, layout):
    stage = site.stage()
    site.start(exotic, EXAMPLE / "stage.xml", "output", layout).finish()
    assert 'attribute "progress" changes' in stage.finish()

    t, y, x = np.ogrid[:3, :40, :96]
    with ts.open(site.archive) as archive:
        assert_within(np.sin(0.3 * x + t) * np.cos(0.2 * y), archive["U"][:], 1e-3)
        assert archive.attrs["progress"] == 2
        for k in range(3):
            assert_array_equal(archive["per_rank"][k], [0.1 + k])
            assert_array_equal(archive["joined"][k], [0.1] * (2 * k + 2))
            assert_array_equal(archive["wide"][k], np.array([1, k], np.longdouble) / 3)


def test_a_restarted_solver_is_appended(site):
    def run(steps, *flags):
        stage = site.stage(*flags)
        moving = [{"T": T[k], "p": NOISE[k, : min(k, 3) + 1], "t": np.float32(k)} for k in steps]
        site.play(moving).finish()
        stage.finish()

    run(range(6))
    run(range(4, 8), "--mode", "append", "--resume-step", "4")
    run(range(7, 9), "--mode", "append", "--resume-time", "6")
    with ts.open(site.archive) as archive:
        assert_array_equal(archive.times, range(9))
        assert_within(T[:9], archive["T"][:], 1e-3)
        assert_array_equal(archive["p"][8], NOISE[8, :4])


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
def test_a_declared_fill_value_counts_as_missing(site, ranks):
    sea = np.where(np.arange(32) < 5, 1e20, 280 + T[:4]).astype(np.float32)
    given = [{"sea": step, "tardy": step, "part": (step.shape, {(0, 0): step[:9]})} for step in sea]
    given[0] |= {"@sea/_FillValue": np.float32([1e20]), "@part/missing_value": np.float64([1e20])}
    given[2] |= {"@tardy/_FillValue": np.float32([1e20])}
    stage = site.stage(launcher=mpiexec(ranks) if ranks > 1 else ())
    site.play(given, RendezvousReaderCount=str(ranks)).finish()
    assert stage.finish().count("warning") == 1  # of the cells in no block

    part = np.where(np.arange(24)[:, None] < 9, sea, np.float32(1e20))
    with ts.open(site.archive) as archive:
        for name, values in {"sea": sea, "tardy": sea, "part": part}.items():
            assert assert_within(values, archive[name][:], 1e-3, missing=1e20) > 0
