"""The plugin operator, between a stock ADIOS2 writer and a stock reader."""

import subprocess

import numpy as np
import pytest

import tuckerstream as ts
from support.bound import assert_within
from support.plugin import assert_kept
from support.streams import EXAMPLE, waves
from tuckerstream import installation, transit

LOOSE = {"tolerance": "1e-3"}
RANDOM = np.random.default_rng(1)
SMOOTH = waves(1, (48, 64))[0]
COAST = np.add.outer(np.arange(48), np.arange(64)) < 30


def data_bytes(site, name="output"):
    return (site.directory / name / "data.0").stat().st_size


@pytest.mark.parametrize("engine", ["BP5", "SST"])
def test_many_blocks_are_decoded_by_two_threads_of_a_python_reader(plugged, engine):
    field = waves(2, (128, 192)) * np.logspace(0, -9, 128)[:, None]
    boxes = {
        (y, x): np.s_[y : y + 16, x : x + 48] for y in range(0, 128, 16) for x in (0, 48, 96, 144)
    }
    steps = [{"T": (y.shape, {start: y[box] for start, box in boxes.items()})} for y in field]
    solver = plugged.play(steps, engine, {"T": LOOSE})
    if engine == "BP5":
        solver.finish()
        assert data_bytes(plugged) < field.nbytes / 10
    decoded = np.array([step["T"] for step in plugged.read(engine=engine)])
    assert solver.finish() == ""
    for box in boxes.values():
        assert assert_within(field[:, *box], decoded[:, *box], 1e-3) > 0


@pytest.mark.parametrize("engine", ["BP5", "SST"])
def test_awkward_blocks_come_back_right(plugged, engine):
    signalling = np.array([0x7FF0000000000001], np.uint64).view(np.float64)[0]
    exact = {
        "one": np.array([np.pi]),
        "tiny": RANDOM.normal(size=(2, 3)),
        "zero": np.zeros((40, 40)),
        "negative zero": np.full((40, 40), -0.0),
        "constant": np.full((40, 40), 0.1, np.float32),
        "all NaN": np.full((40, 40), np.nan),
        "infinite": np.where(COAST, -np.inf, SMOOTH),
        "two NaNs": np.where(COAST, np.nan, np.where(COAST[::-1, ::-1], signalling, SMOOTH)),
        "integers": np.arange(4000, dtype=np.int32),
    }
    bounded = {
        "noise": (RANDOM.normal(size=(30, 30)), 1e-12),
        "noise32": (RANDOM.normal(size=(7, 9)).astype(np.float32), 1e-6),
        "line": (SMOOTH[0], 1e-3),
        "thin": (SMOOTH.reshape(1, 48, 1, 64), 1e-3),
        "seven axes": (waves(1, (3, 2, 3, 2, 3, 4, 5))[0], 1e-3),
        "huge": (1e300 * SMOOTH, 1e-3),
        "minute": (1e-300 * SMOOTH, 1e-3),
        "single": (SMOOTH.astype(np.float32), 1e-6),
        "land": (np.where(COAST, np.nan, SMOOTH), 1e-3),
        "speckled": (np.where(RANDOM.random(SMOOTH.shape) < 0.5, np.nan, SMOOTH), 1e-3),
    }
    step = exact | {name: values for name, (values, _) in bounded.items()}
    step["with empty"] = (SMOOTH.shape, {(0, 0): SMOOTH, (1, 0): SMOOTH[:0]})
    operators = dict.fromkeys(step, LOOSE)
    operators |= {name: {"tolerance": str(bound)} for name, (_, bound) in bounded.items()}
    solver = plugged.play([step], engine, operators)
    if engine == "BP5":
        solver.finish()
    (decoded,) = plugged.read(engine=engine)
    assert solver.finish() == ""

    for name, values in exact.items():
        assert decoded[name].tobytes() == values.tobytes(), name
    for name, (values, tolerance) in bounded.items():
        assert_within([values], [decoded[name]], tolerance, missing=np.nan)
    assert_within([SMOOTH], [decoded["with empty"]], 1e-3)


def test_missing_cells_stay_out_of_the_bound_and_do_not_stop_compression(plugged):
    ripples = 1e-4 * (SMOOTH - 2)
    step = {
        "nan": np.where(COAST, np.nan, SMOOTH),
        "fill": np.where(COAST, 1e20, SMOOTH).astype(np.float32),
        "zero": np.where(COAST, 0, ripples),
    }
    operators = {
        "nan": LOOSE,
        "fill": LOOSE | {"missing": "1e20"},
        "zero": {"abs_tolerance": "1", "missing": "0"},
    }
    assert plugged.play([step], "BP5", operators, StripeSize="1").finish() == ""
    (decoded,) = plugged.read()
    assert_within([step["nan"]], [decoded["nan"]], 1e-3, missing=np.nan)
    assert_within([step["fill"]], [decoded["fill"]], 1e-3, missing=1e20)
    assert_within([step["zero"]], [decoded["zero"]], 0, abs_tolerance=1, missing=0)
    assert data_bytes(plugged) < SMOOTH.nbytes / 4


def test_bounds_on_cells_and_complex_variables(plugged):
    wave = np.where(COAST, np.nan, np.exp(2j * SMOOTH))
    cases = {
        "absolute": (SMOOTH, {"max_error": 1e-3, "effort": "high"}),
        "ranged": (1000 + SMOOTH, {"max_error_of_range": 1e-3, "codec": "tucker"}),
        "relative": (np.exp(8 * SMOOTH), {"max_error_of_value": 1e-2}),
        "fraction": (
            np.clip(SMOOTH - 2, 0, 1),
            {"tolerance": 1e-2, "keep_range": True, "keep_zeros": True},
        ),
        "psi": (wave, {"tolerance": 1e-3, "compress_complex": True}),
        "chi": (wave, {"max_error": 1e-2, "compress_complex": True}),
    }
    step = {name: block for name, (block, _) in cases.items()}
    operators = {name: {k: str(v) for k, v in cases[name][1].items()} for name in cases}
    assert plugged.play([step], "BP5", operators, StripeSize="1").finish() == ""
    (decoded,) = plugged.read()
    for name, (block, parameters) in cases.items():
        assert_kept(block, decoded[name], parameters)
    assert data_bytes(plugged) < SMOOTH.nbytes  # so none is stored as it is


def test_options_that_a_complex_variable_lacks_or_cannot_have_are_named_once(plugged):
    wave = np.exp(2j * SMOOTH)
    operators = {"exact": LOOSE, "lossy": LOOSE | {"compress_complex": "true", "keep_range": "on"}}
    said = plugged.play([dict.fromkeys(operators, wave)] * 3, "BP5", operators).finish()
    assert said.count('variable "exact" is stored uncompressed from here on: it is complex') == 1
    assert said.count("leaves keep_range off") == 1
    for read in plugged.read():
        assert np.array_equal(read["exact"], wave)
        assert 0 < np.linalg.norm(read["lossy"] - wave) <= 1e-3 * np.linalg.norm(wave)


def test_bad_parameters_cost_the_compression_but_not_the_run(plugged):
    operators = {
        "none": {},
        "typo": {"tolerence": "1e-3"},
        "words": {"tolerance": "small"},
        "tight": {"tolerance": "1e-9"},
    }
    step = dict.fromkeys(operators, SMOOTH.astype(np.float32))
    said = plugged.play([step] * 3, "BP5", operators).finish()
    for cause in ("a tolerance is required", '"tolerence"', "'small'", "limit for float32"):
        assert cause in said
    for name in operators:
        assert said.count(f'variable "{name}" is stored uncompressed') == 1
    assert all(np.array_equal(read[name], step[name]) for read in plugged.read() for name in step)


def test_a_broken_python_costs_the_compression_but_not_the_run(plugged, solver):
    plugged.environment["TUCKERSTREAM_PYTHON"] = "/no/such/python"
    said = plugged.start(solver, EXAMPLE / "operator.xml", "output", 2, 32).finish()
    assert "stored uncompressed" in said
    assert "/no/such/python" in said
    assert len(plugged.read()) == 2


@pytest.mark.parametrize("layout", ["ghosts", "fortran"])
def test_other_memory_layouts_are_compressed_as_well_as_plain_rows(plugged, exotic, layout):
    plugged.start(exotic, EXAMPLE / "operator.xml", "other.bp", layout).finish()
    t, y, x = np.ogrid[:3, :40, :96]
    field = np.sin(0.3 * x + t) * np.cos(0.2 * y)
    plugged.play([{"U": step} for step in field], "BP5", {"U": LOOSE}, StripeSize="1").finish()
    assert data_bytes(plugged, "other.bp") < data_bytes(plugged) + 300  # it has three more arrays

    plugged.stage("--engine", "BP5", "--exact", "U", stream="other.bp").finish()
    with ts.open(plugged.archive) as archive:
        assert_within(field, archive["U"][:], 1e-3)


def test_the_plugin_exports_two_symbols_and_links_neither_adios2_nor_python(plugin):
    def inspect(*command):
        library = plugin / "libtuckerstream_operator.so"
        return subprocess.run(
            [*command, library], capture_output=True, text=True, check=True
        ).stdout

    exported = inspect("nm", "--dynamic", "--defined-only", "--format=just-symbols").split()
    assert exported == ["OperatorCreate", "OperatorDestroy"]
    needed = [line for line in inspect("readelf", "--dynamic").splitlines() if "NEEDED" in line]
    assert needed
    assert not [line for line in needed if "adios" in line or "python" in line or "tucker" in line]


def test_a_missing_plugin_or_adios2_is_named_with_the_remedy(cmake, tmp_path, monkeypatch):
    monkeypatch.setenv("TUCKERSTREAM_PLUGIN_DIR", str(tmp_path))
    with pytest.raises(ts.PathNotFoundError, match="--build-plugin"):
        transit.plugin_dir()
    with pytest.raises(ts.PathNotFoundError, match=r"no adios2-config\.cmake"):
        transit.build_plugin(str(tmp_path))


def test_the_plugin_is_kept_out_of_paths_that_adios2_cannot_load_from(tmp_path, monkeypatch):
    monkeypatch.setattr(installation, "prefix", lambda: tmp_path / "my env")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("TUCKERSTREAM_PLUGIN_DIR", raising=False)
    with pytest.raises(ts.PathNotFoundError, match="/cache/tuckerstream/adios2-plugin-"):
        transit.plugin_dir()
    monkeypatch.setenv("TUCKERSTREAM_PLUGIN_DIR", str(tmp_path / "my plugins"))
    with pytest.raises(ts.InputError, match="has a space"):
        transit.plugin_dir()
