"""`advise`: its forecasts against full runs, its goals, its suggestions and its doubts."""

import json
import shlex
import shutil

import matplotlib.image
import numpy as np
import pytest

import tuckerstream as ts
from support.commands import command, refusal
from support.samples import write_netcdf
from tuckerstream.cli.advice import search
from tuckerstream.options import parse, resolve

TZX = ("time", "z", "x")


@pytest.fixture(autouse=True)
def _in_empty_directory_with_time_to_spare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(search, "_LADDER_SECONDS", np.inf)
    monkeypatch.setattr(search, "_SEARCH_SECONDS", np.inf)


def eddies(steps, shape=(32, 48), seed=0):
    """A steady flow of unit rms, which forgets its past within some twenty steps."""
    noise = np.random.default_rng(seed).standard_normal((steps, *shape))
    for step in range(1, steps):
        noise[step] = 0.95 * noise[step - 1] + (1 - 0.95**2) ** 0.5 * noise[step]
    k = np.hypot(*np.ix_(*map(np.fft.fftfreq, shape)))
    flow = np.fft.ifft2(np.fft.fft2(noise) * k * np.exp(-25 * k)).real
    return (flow / flow.std()).astype(np.float32)


def channel(steps, shape=(32, 48)):
    z = (1 - np.cos(np.linspace(0, np.pi, shape[0] + 1)[1:])) / 2
    return (eddies(steps, shape) * (4 * z * (1 - z))[:, None]).astype(np.float32), z


def advice(*words, code=0):
    return json.loads(
        command("advise", *words, "--json", code=code).out, parse_constant=pytest.fail
    )


def full_run(values, options, **coords):
    """As a solver would, given the options: bytes, and the worst step's errors."""
    with ts.Writer._from_string("run.bp", f"{options}, mode=overwrite", fortran=False) as writer:
        for step in values:
            writer.push({"u": step})
    archive, space = ts.open("run.bp"), tuple(range(1, values.ndim))
    error = archive["u"][:].astype(float) - values
    slopes = (np.gradient(a, *coords.values(), axis=space) for a in (error, values.astype(float)))
    energies = [sum(np.square(each).sum(space) for each in own) for own in slopes]
    return archive.nbytes, np.sqrt(energies[0] / energies[1]).max(), np.abs(error).max()


def test_a_sample_from_a_solver_forecasts_a_longer_run(monkeypatch):
    flow = eddies(210, (160, 208))
    monkeypatch.setenv("TUCKERSTREAM_OPTIONS", "exact")
    with ts.Writer("sample.bp", tolerance=0.1) as writer:
        for step, values in enumerate(flow[:70]):
            writer.push({"u": values, "count": step})
    found = advice("sample.bp", "--gradient-error", "2%", "--total-steps", 210)
    monkeypatch.delenv("TUCKERSTREAM_OPTIONS")
    nbytes, gradient, _ = full_run(flow, found["options"])
    assert found["total_bytes"] == pytest.approx(nbytes, rel=0.1)
    assert found["fields"]["u"]["advised"]["gradient_error"] == pytest.approx(gradient, rel=0.1)
    assert 0.016 < gradient <= 0.02
    assert not found["fields"]["u"]["suggestions"]


def test_a_box_forecasts_a_field_too_large_to_try(monkeypatch):
    monkeypatch.setattr(search, "_CELLS", 1_200_000)
    flow = eddies(70, (192, 256))
    np.save("u.npy", flow)
    found = advice("u.npy", "--gradient-error", 0.01)
    sample = found["fields"]["u"]["sample"]
    assert sum(np.prod(np.diff([part["steps"], *part["box"]])) for part in sample) <= 1_200_000
    nbytes, gradient, _ = full_run(flow, found["options"])
    assert found["total_bytes"] == pytest.approx(nbytes, rel=0.1)
    assert found["fields"]["u"]["advised"]["gradient_error"] == pytest.approx(gradient, rel=0.1)
    assert gradient <= 0.01 and "so a part stands" in found["warnings"][-1]


def test_a_field_is_forecast_with_the_memory_that_it_has_among_many():
    flow = eddies(32, (128, 128)).astype(np.float64)
    others = dict.fromkeys(map(str, range(29)), np.zeros_like(flow[0]))
    options = {"max_error": 0.03, "memory_limit": "39MB"}
    for path, own in (("sample.bp", {"exact": True}), ("run.bp", options)):
        with ts.Writer(path, **own) as writer:
            for values in flow:
                writer.push({"u": values} | others)
    found = advice("sample.bp", "--max-error", 0.03, "--memory-limit", "39MB")
    forecast = found["fields"]["u"]["advised"]["bytes_per_step"]
    assert forecast == pytest.approx(ts.open("run.bp")["u"].nbytes / 32, rel=0.07)


def test_a_channel_gets_layers_and_its_gradient_is_on_its_coordinates():
    flow, z = channel(24)
    x = np.arange(48) / 8
    write_netcdf("a.nc", {"u": (TZX, flow), "z": (("z",), z), "x": (("x",), x)})
    found = advice("a.nc", "--gradient-error", 0.005)
    field = found["fields"]["u"]
    assert (
        "u.layer_axis=slowest" in found["options"] and "wall" in field["suggestions"]["layer_axis"]
    )
    assert field["without_suggestions"]["worst_layer"] > 0.01 > field["advised"]["worst_layer"]
    shown = command("advise", "a.nc", "--tolerance", "1e-3").out
    assert "Consider layer_axis" in shown and shown.endswith("  u.tolerance=0.001\n")
    _, gradient, cell = full_run(flow, found["options"], z=z, x=x)
    assert 0.004 < gradient <= 0.005
    assert field["advised"]["gradient_error"] == pytest.approx(gradient, rel=0.02)
    assert field["advised"]["worst_cell"] == pytest.approx(cell, rel=0.1)


def test_the_flags_fill_a_quota_with_everything_that_the_archive_holds():
    flow = eddies(40)
    classes = np.random.default_rng(0).integers(0, 4, flow.shape)
    arrays = {"u": flow, "a b,c": eddies(40, seed=1), "mask": classes.astype("f4")}
    write_netcdf("a.nc", {name: (TZX, values) for name, values in arrays.items()})
    found = advice("a.nc", "--quota", "120kB", "--total-steps", 40)
    command("compress", "a.nc", "a.bp", *shlex.split(found["flags"]))
    archive = ts.open("a.bp")
    assert 100_000 < archive.nbytes <= 120_000
    options = resolve(parse(found["options"]))
    assert options.of("a b,c").tolerance == archive["a b,c"].tolerance and options.of("mask").exact
    assert advice("a.nc", "--quota", "1GB", "--total-steps", 40)["options"].count("exact=true") == 3


def test_goals_that_cannot_be_met_give_no_options():
    np.save("u.npy", eddies(20))
    goals = ["u.npy", "--gradient-error", "1e-3", "--total-steps", 1000, "--quota"]
    found = advice(*goals, "500kB", code=1)
    assert found["options"] is None and found["total_bytes"] > 500_000
    assert "both goals cannot be had" in found["conflict"] and "off by up to" in found["conflict"]
    assert advice(*goals, "50MB")["total_bytes"] == found["total_bytes"]
    result = command("advise", "u.npy", "--quota", "3kB", "--total-steps", "1e6", code=1)
    assert "no bound fits 1000000 steps" in result.err and "tks_open" not in result.out
    assert advice("u.npy", "--gradient-error", "1e-9")["options"] == "u.exact=true"


def blast():
    t, y, x = np.ogrid[:12, -24:24, -24:24]
    return np.where(np.hypot(y, x) < 4 + t, 10 + eddies(12, (48, 48)), 0.01)


def shock_tube():
    t, _, x = np.ogrid[:12, :32, :48]
    return np.where(x < 10 + 2 * t, 1000 + 50 * eddies(12), 0.01)


CALLS_FOR = {
    "nothing": (lambda: eddies(12), []),
    "a mild mean": (lambda: 5 + eddies(12), []),
    "a constant": (lambda: np.full((12, 8, 8), 0.5) + np.arange(12)[:, None, None], []),
    "ripples": (lambda: 300 + eddies(12), ["abs_tolerance"]),
    "a blast": (blast, ["max_error_of_value"]),
    "a shock tube": (shock_tube, ["max_error_of_value"]),
    "a trace": (lambda: np.exp(-20 * eddies(12).astype(float) ** 2), ["max_error_of_value"]),
    "an atmosphere": (lambda: (5 + eddies(12)) * np.exp(-np.arange(48) / 8), ["layer_axis"]),
    "quiet air above": (
        lambda: eddies(12) * np.maximum(np.exp(-np.arange(48.0)), 1e-16),
        ["layer_axis", "abs_tolerance"],
    ),
    "species": (lambda: np.stack([eddies(12), 1e-4 * eddies(12, seed=1)], 1), ["variable_axis"]),
    "velocity at a wall": (
        lambda: np.stack([channel(12)[0], channel(12)[0][::-1] / 50], -1),
        ["variable_axis", "layer_axis"],
    ),
}


@pytest.mark.parametrize("case", CALLS_FOR)
def test_each_kind_of_field_gets_its_suggestion_and_the_options_hold(case, monkeypatch):
    monkeypatch.setattr(search, "LEVELS", (1.0, 10.0))
    make, keys = CALLS_FOR[case]
    np.save("u.npy", make())
    found = advice("u.npy", "--time-axis", 0)
    assert list(found["fields"]["u"]["suggestions"]) == keys
    assert all(f"u.{key}=" in found["options"] for key in keys)
    command("compress", "u.npy", "u.bp", "--time-axis", 0, *shlex.split(found["flags"]))
    command("verify", "u.bp", "--against", "u.npy")


def test_the_advice_for_ripples_overrides_a_solvers_own_tolerance():
    flow = 300 + eddies(6)
    np.save("u.npy", flow)
    assert full_run(flow, "tolerance=1e-3, " + advice("u.npy")["options"])[1] <= 0.01


def test_given_options_are_kept_and_a_given_bound_is_forecast():
    flow = eddies(12)
    flow[:, :4, :9] = -999
    write_netcdf("a.nc", {"u": (TZX, flow)})
    assert "missing=-999" in command("advise", "a.nc", "--tolerance", "1e-3").err
    given = ["--max-error", "0.0125", "--missing", "-999", "--keep-range", "--layer-axis", "x"]
    found = advice("a.nc", *given)
    assert set(found["options"].split(", ")) == {
        *("u.max_error=0.0125", "u.keep_range=true", "u.layer_axis=fastest", "u.missing=-999.0")
    }
    ladder = found["fields"]["u"]["ladder"]
    assert len(ladder) == 5 and all(r["worst_cell"] <= r["bound"]["max_error"] for r in ladder)


def test_a_sample_may_be_zipped_and_is_doubted_if_it_has_lost_something():
    with ts.Writer("a.bp", tolerance=0.01) as writer:
        writer.push({"u": eddies(1)[0]})
    shutil.make_archive("a", "zip", base_dir="a.bp")
    assert "compressed with loss already" in command("advise", "a.zip").err
    assert "Give it alone" in refusal("advise", "a.bp", "a.zip")


def test_what_the_sample_cannot_tell_is_said():
    flow = eddies(24)
    smooth = np.sin(np.arange(48) / 8, dtype="f4")
    np.savez("a.npz", u=smooth + flow * np.logspace(-2, 0, 24, dtype="f4")[:, None, None], v=flow)
    warnings = advice("a.npz", "--total-steps", 1000)["warnings"]
    assert [w.partition(":")[0] for w in warnings if "steady" in w] == ['"u" is not steady']
    assert any("too few to fill a window" in warning for warning in warnings)
    assert not advice("a.npz", "--total-steps", 24)["warnings"]  # then the sample is the run
    np.save("u.npy", flow * (np.arange(48) < 2 * np.arange(1, 25)[:, None, None]))
    assert "not steady: its detail" in advice("u.npy")["warnings"][0]


def test_the_tables_end_with_the_options_and_the_picture_is_drawn():
    np.savez("a.npz", u=eddies(12), line=eddies(12)[:, :6, :6])
    shown = command("advise", "a.npz", "--tolerance", "1e-3", "-o", "a.png").out
    heads = next(line for line in shown.splitlines() if "ratio" in line)
    assert " ".join(heads.split()) == (
        "bound size ratio CPU worst cell worst layer sum drift gradient spectrum"
    )
    assert shown.count("\n>  tolerance=0.001 ") == 2
    assert shown.splitlines()[-1].strip().startswith("u.tolerance=0.001, line.")
    assert matplotlib.image.imread("a.png").std() > 0.05
    assert "--overwrite" in refusal("advise", "a.npz", "-o", "a.png")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("u.npy --quota 1GB", "needs --total-steps"),
        ("u.npy --quota lots --total-steps 5", "expected a size"),
        ("u.npy --gradient-error 5", "such as 0.01 or 1%"),
        ("u.npy --total-steps 0", "1 or more"),
        ("u.npy --layer-axis depth", 'no dimension "depth"'),
        ("u.npy --layer-axis 2", "has 2 axes"),
        ("u.npy --tolerance v=1e-3", 'names "v"'),
        ("u.npy --exact", "every field stays exact"),
        ("inf.npy", "--missing inf=inf"),
    ],
)
def test_mistakes_are_explained(words, message):
    np.save("u.npy", eddies(4))
    np.save("inf.npy", np.where(eddies(4) > 2, np.inf, eddies(4)))
    assert message in refusal("advise", *words.split())
