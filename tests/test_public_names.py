"""Python's public surface is promised for good: names may be added here, but never taken away."""

import inspect
import subprocess
import sys

import pytest

import tuckerstream as ts
from support.waves import waves

ERRORS = {
    "Error": Exception,
    "InputError": ValueError,
    "InputTypeError": TypeError,
    "OptionError": ValueError,
    "SelectionError": IndexError,
    "UnknownFieldError": KeyError,
    "MissingDependencyError": ImportError,
    "StorageError": OSError,
    "PathExistsError": FileExistsError,
    "PathNotFoundError": FileNotFoundError,
    "DamagedError": ValueError,
}

# Each object's public attributes, with the parameters of those that are called.
SURFACE = {
    "tuckerstream": [
        "Stats(steps, raw_bytes, stored_bytes, seconds, ranks)",
        "StreamingTucker(tolerance)",
        "Tucker(core, factors)",
        "Writer(path, *, fields=None, comm=None, **options)",
        "open(path, *, cache_bytes=None, threads=1)",
        "sthosvd(x, tolerance=None, *, ranks=None, mode_order=None)",
    ],
    "testing": [
        "MockSolver(path, options)",
        "sine_waves(steps=5000, shape=(100, 100), *, noise=0.001, seed=0)",
    ],
    "Writer": [
        "close()",
        "describe(field=None, *, dims=None, attrs=None)",
        "describe_time(name='time', *, attrs=None)",
        "end_step(time=None)",
        "flush()",
        "push(arrays, time=None, *, start=None, shape=None)",
        "put(name, array, *, start=None, shape=None)",
        "put_patch(name, array, start, level=0)",
        "set_coordinate(name, values, *, dims=None, attrs=None, start=None, shape=None)",
        "set_mesh(shape, lower=None, upper=None, ratio=2)",
        "stats()",
    ],
    "MockSolver": [
        "close(self)",
        "end_step(self, time)",
        "flush(self)",
        "put(self, name, array)",
        "put_patch(self, name, array, start, level=0)",
        "set_mesh(self, shape, lower=None, upper=None, ratio=2)",
        "stats(self)",
    ],
    "Stats": ["ranks", "raw_bytes", "seconds", "steps", "stored_bytes"],
    "Archive": [
        "attrs",
        "check()",
        "close()",
        "coords",
        "damage",
        "get(key, default=None)",
        "items()",
        "keys()",
        "mesh",
        "nbytes",
        "time_attrs",
        "time_name",
        "times",
        "to_yt(step)",
        "values()",
    ],
    "Coordinate": ["attrs", "dims", "values"],
    "Field": [
        "abs_tolerance",
        "at_level(level)",
        "attrs",
        "dims",
        "dtype",
        "exact",
        "keep_range",
        "keep_sum",
        "keep_zeros",
        "layer_axis",
        "layout(step)",
        "level",
        "levels",
        "max_error",
        "max_error_of_range",
        "max_error_of_value",
        "mesh",
        "missing",
        "name",
        "nbytes",
        "ndim",
        "norms(*, steps=slice(None, None, None))",
        "patches(step, *, levels=None, which=None)",
        "pod(k, *, center=True, weights=None, steps=slice(None, None, None))",
        "segments",
        "shape",
        "spatial_mean(*, axes=None, weights=None, steps=slice(None, None, None))",
        "steps",
        "time_mean(*, steps=slice(None, None, None))",
        "time_variance(*, steps=slice(None, None, None))",
        "times",
        "tolerance",
        "variable_axis",
    ],
    "Segment": ["block", "codec", "error_bound", "model()", "nbytes", "ranks", "steps"],
    "Mesh": [
        "centres(level)",
        "lower",
        "ratio",
        "shape",
        "shape_at(level)",
        "spacing(level)",
        "upper",
    ],
    "Layout": ["levels", "shapes", "starts"],
    "Patch": ["level", "start", "values"],
    "Pod": ["coefficients", "mean", "modes", "singular_values"],
    "Tucker": [
        "core",
        "factors",
        "from_pyttb(tensor)",
        "from_tensorly(tensor)",
        "from_tuckermpi(directory, prefix='sthosvd', shape=None)",
        "ranks",
        "reconstruct()",
        "shape",
        "size",
        "to_pyttb()",
        "to_tensorly()",
        "to_tuckermpi(directory, prefix='sthosvd', *, overwrite=False)",
    ],
    "StreamingTucker": ["model()", "ranks", "update(step)", "update_many(steps)"],
}


def spelled(name, value):
    if not callable(value):
        return name
    signature = inspect.signature(value)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def surface(owner, names=None):
    names = names or [name for name in dir(owner) if not name.startswith("_")]
    return [spelled(name, getattr(owner, name)) for name in sorted(names)]


def examples(path):
    with ts.Writer(path, tolerance=1e-3) as w:
        w.set_coordinate("x", range(22))
        w.set_mesh([2])
        w.put_patch("rho", [1.0, 2.0], [0])
        for step in waves(3):
            w.push({"T": step})
    archive = ts.open(path)
    return {
        "Writer": w,
        "MockSolver": ts.testing.MockSolver,
        "Stats": w.stats(),
        "Archive": archive,
        "Coordinate": archive.coords["x"],
        "Field": archive["T"],
        "Segment": archive["T"].segments[0],
        "Mesh": archive.mesh,
        "Layout": archive["rho"].layout(0),
        "Patch": archive["rho"].patches(0)[0],
        "Pod": archive["T"].pod(1),
        "Tucker": ts.sthosvd(waves(3), tolerance=1e-3),
        "StreamingTucker": ts.StreamingTucker(tolerance=1e-3),
    }


def surfaces(path):
    return {
        "tuckerstream": surface(ts, set(ts.__all__) - set(ERRORS)),
        "testing": surface(ts.testing, ts.testing.__all__),
        **{name: surface(example) for name, example in examples(path).items()},
    }


def test_the_public_names_and_parameters_are_these(tmp_path):
    assert surfaces(tmp_path / "run.bp") == SURFACE


def test_completion_offers_no_private_module():
    assert {name for name in dir(ts) if name not in ts.__all__} == {"__version__", "testing"}


@pytest.mark.parametrize(("name", "builtin"), ERRORS.items())
def test_each_error_is_ours_and_a_builtin(name, builtin):
    assert name in ts.__all__
    assert issubclass(getattr(ts, name), ts.Error)
    assert issubclass(getattr(ts, name), builtin)


def test_serial_use_loads_neither_mpi_nor_adios2_nor_any_extra(tmp_path):
    program = (
        "import sys, tuckerstream as ts\n"
        "with ts.Writer('run.bp', tolerance=1e-3) as w: w.push({'T': [[1.0, 2.0], [3.0, 5.0]]})\n"
        "ts.open('run.bp')['T'][0]\n"
        "print(*sys.modules)"
    )
    command = [sys.executable, "-c", program]
    loaded = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert not {"mpi4py", "adios2", "scipy", "xarray", "cffi"} & set(loaded.stdout.split())
