"""`compress` never quietly spoils a file, and `verify --against` sees what it might have."""

import signal
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tuckerstream as ts
from support.bound import assert_within
from support.commands import command, refusal
from support.samples import waves, write_hdf5, write_netcdf
from tuckerstream.bound import Bound
from tuckerstream.cli.deviation import measure
from tuckerstream.cli.progress import Progress

U = waves(6, (12, 16))
TYX = ("time", "y", "x")
LOOSE = ("--tolerance", "1e-3")


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_one_note_lists_what_stays_exact_and_a_bound_of_its_own_overrides_it():
    arrays = {"u": U, "XLAT": 5 * U, "mask": np.rint(U), "height": U[[0] * 6]}
    write_netcdf("a.nc", {name: (TYX, values) for name, values in arrays.items()})
    (note,) = (
        x for x in command("compress", "a.nc", "a.bp", *LOOSE).err.splitlines() if "exact" in x
    )
    assert "XLAT (coordinates); mask (whole numbers); height (the same" in note
    assert "--tolerance XLAT=1e-3" in note
    for name in ("XLAT", "mask", "height"):
        assert_array_equal(ts.open("a.bp")[name][:], arrays[name])
    command(
        "compress", "a.nc", "b.bp", *LOOSE, "--tolerance", "XLAT=1e-3", "--tolerance", "mask=0.1"
    )
    command("compress", "a.nc", "b.bp", *LOOSE, "--mode", "append")
    assert [name for name, field in ts.open("b.bp").items() if field.exact] == ["height"]


def test_nothing_to_compress_is_said_and_refused_on_a_guess():
    write_hdf5("mesh.h5", {"points": U.reshape(-1, 3), "p": U.ravel()[::3]})
    message = refusal("compress", "mesh.h5", "a.bp", *LOOSE)
    assert "no floating-point field would be compressed" in message and "only a guess" in message
    told = command("compress", "mesh.h5", "a.bp", *LOOSE, "--time-axis", "0").err
    assert "note: no floating-point field would be compressed" in told
    write_hdf5("cells.h5", {"cells": np.arange(800).reshape(-1, 4), "s": U.ravel()[:600]})
    assert "connectivity" in refusal("compress", "cells.h5", "b.bp", *LOOSE)


@pytest.mark.parametrize("fill", [1e20, -9999, 32767, -1e7])
def test_a_fill_value_is_caught_in_any_step(fill):
    values = (29 * U).astype("f4")
    values[:, 0], values[4, 5:8, 5:8] = -1e30, fill
    write_netcdf("a.nc", {"u": (TYX, values, {"_FillValue": np.float32(-1e30)})})
    told = command("compress", "a.nc", "a.bp", "-q", *LOOSE).err
    assert f"9 cells of {np.float32(fill)!s} at step 4" in told and "--missing u=" in told
    assert told.count("warning") == 1


@pytest.mark.parametrize("axis", [0, 2])
def test_stacked_variables_are_caught_in_any_step(axis):
    values = np.stack([U, waves(6, (12, 16), phase=1), -U], axis + 1)
    np.moveaxis(values, axis + 1, 1)[3:, 1] *= 1e-9
    np.save("u.npy", values)
    assert f"--variable-axis u={axis}" in command("compress", "u.npy", "a.bp", *LOOSE).err
    told = command("verify", "a.bp", "--against", "u.npy").err
    assert f"step 3: slice 1 along axis {axis} has lost everything" in told
    assert not command("compress", "u.npy", "b.bp", "-q", *LOOSE, "--variable-axis", axis).err
    assert not command("verify", "b.bp", "--against", "u.npy").err


@pytest.mark.parametrize(("dim", "is_stack"), [("species", True), ("level", False)])
def test_sizes_that_fall_gradually_are_variables_if_their_axis_says_so(dim, is_stack):
    values = np.stack([U / 3**k for k in range(12)], 1)
    write_netcdf("a.nc", {"u": (("time", dim, "y", "x"), values)})
    told = command("compress", "a.nc", "a.bp", *LOOSE).err
    assert (f"--variable-axis u={dim}" in told) == is_stack


def test_verify_warns_of_a_lost_region_but_not_of_a_zero_crossing():
    t, y, x = np.ogrid[0:1:6j, 0:1:25j, 0:1:32j]
    noise = np.random.default_rng(0).normal(size=(6, 25, 32))
    wave = np.sin(2 * np.pi * y) * (2 + np.cos(x + t)) + 1e-9 * noise
    np.savez("a.npz", wave=wave, patch=np.where((y < 0.3) & (x < 0.3), 1e-9 * noise, 3 + noise))
    assert not command("compress", "a.npz", "a.bp", "-q", *LOOSE).err
    told = command("verify", "a.bp", "--against", "a.npz").err
    assert '"patch", step 0: the region [0:4, 0:4] has lost' in told and '"wave"' not in told


def test_invalid_cells_stay_invalid_and_out_of_the_norm():
    values = U.astype("f4")
    values[:, 5:8, 5:8] = 1300
    write_netcdf("a.nc", {"u": (TYX, values, {"valid_range": np.float32([0, 500])})})
    assert "outside its valid range" in command("compress", "a.nc", "a.bp", *LOOSE).err
    assert_within(
        np.where(values > 500, np.nan, values), ts.open("a.bp")["u"][:], 1e-3, missing=np.nan
    )
    command("verify", "a.bp", "--against", "a.nc")
    command("decompress", "a.bp", "b.nc")
    with netCDF4.Dataset("b.nc") as file:
        assert_array_equal(file["u"][:].mask, values > 500)
    with ts.Writer("as_data.bp", tolerance=1e-3, missing=np.nan) as writer:
        for step in values:
            writer.push({"u": step})
    command("verify", "as_data.bp", "--against", "a.nc")


def test_each_step_is_held_to_the_bound_of_its_own_session():
    for k, tolerance in enumerate(("1e-6", "1e-1")):
        np.savez(f"{k}.npz", u=U[3 * k : 3 * k + 3], time=np.arange(3.0) + 3 * k)
        command("compress", f"{k}.npz", "a.bp", "--tolerance", tolerance, "--mode", "append")
    np.savez("all.npz", u=U * (1 + 1e-4 * (np.arange(6) == 1))[:, None, None], time=np.arange(6.0))
    told = command("verify", "a.bp", "--against", "all.npz", code=1).err
    assert told.count("error:") == 1 and "step 1: its error is" in told


@pytest.mark.parametrize(
    ("bound", "cell", "value", "fault"),
    [
        (Bound(max_error=0.5), 2, 4.5, None),
        (
            Bound(max_error=0.5),
            2,
            4.75,
            "1 cells are off by more than is allowed, by up to 1.5 times",
        ),
        (Bound(max_error=0.1, max_error_of_range=0.1), 2, 5, None),
        (Bound(max_error_of_range=0.1), 2, 5.5, "off by more"),
        (Bound(max_error_of_value=0.25), 2, 5, None),
        (Bound(max_error_of_value=0.25), 1, -1e-300, "lost their sign"),
        (Bound(max_error_of_value=0.25, max_error=1), 1, -0.5, None),
        (Bound(max_error=1, keep_zeros=True), 1, 0.5, "were zero"),
        (Bound(tolerance=0.5, keep_range=True), 0, -2.1, "outside the step's range"),
        (Bound(tolerance=1e-3, max_error=1), 2, 4.5, "times the bound"),
        (Bound(tolerance=0.5, max_error=0.1), 2, 4.5, "off by more"),
    ],
)
def test_every_bound_is_checked_for_each_variable_on_its_valid_cells(bound, cell, value, fault):
    given = np.array([[[-2, 0, 4, 8, 1e20], [-2e3, 0, 4e3, 8e3, 1e20]]]).swapaxes(1, 2)
    read = given.copy()
    read[0, cell, 0] = value
    field = SimpleNamespace(exact=False, variable_axis=1, layer_axis=None, missing=1e20)
    (found,) = measure(given, read, field, bound)
    assert found.pointwise == abs(value - given[0, cell, 0])
    assert found.fault is None if fault is None else fault in found.fault


@pytest.mark.parametrize(
    ("bound", "errors", "fault"),
    [
        (Bound(tolerance=0.1), [0.01, 0], None),
        (Bound(tolerance=1e-3), [0.01, 0], "in variable 1, layer 0, its error is"),
        (Bound(max_error_of_range=1e-3), [0.01, 0], "in variable 1, layer 0, 1 cells are off"),
        (Bound(tolerance=0.1, keep_sum=True), [2**-7, -(2**-7)], None),
        (Bound(tolerance=0.1, keep_sum=True), [2**-7, 2**-20 - 2**-7], "its sum has drifted"),
    ],
)
def test_each_layer_of_each_variable_keeps_its_bounds_and_its_sum(bound, errors, fault):
    given = np.full((1, 2, 3, 2), 1e6, np.float32) * np.float32([[1], [2], [3]])
    given[0, 0, :, 1] = 1, 2, np.nan
    read = given.copy()
    read[0, 0, :2, 1] += errors
    field = SimpleNamespace(exact=False, variable_axis=2, layer_axis=0, missing=np.nan)
    (found,) = measure(given, read, field, bound)
    assert found.fault is None if fault is None else fault in found.fault


def test_a_complex_error_is_its_modulus():
    field = SimpleNamespace(exact=False, variable_axis=None, layer_axis=None, missing=None)
    given = np.array([[1 + 1j, 2j]])
    (found,) = measure(given, given + (0.75 + 1j), field, Bound(max_error=1))
    assert (found.pointwise, found.cell_share) == (1.25, 1.25) and found.fault


def test_a_complex_field_that_stays_exact_is_named():
    np.savez("a.npz", u=U, psi=np.exp(1j * U))
    assert (
        "psi. To compress them, give --compress-complex"
        in command("compress", "a.npz", "a.bp", *LOOSE).err
    )
    assert_array_equal(ts.open("a.bp")["psi"][:], np.exp(1j * U))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_keeps_the_steps_so_far_with_their_text(number, monkeypatch):
    labels = np.array(list("abcdef"))
    write_netcdf("a.nc", {"u": (TYX, U), "label": (("time",), labels)})
    steps = iter(range(1, 7))
    monkeypatch.setattr(
        Progress, "advance", lambda *_: next(steps) == 4 and signal.raise_signal(number)
    )
    told = command("compress", "a.nc", "a.bp", *LOOSE, code=128 + number).err
    assert "it ends after 4 steps" in told and number.name in told
    assert_within(U[:4], ts.open("a.bp")["u"][:], 1e-3)
    assert_array_equal(ts.open("a.bp").coords["label"].values, labels[:4])
    command("verify", "a.bp")


def test_the_help_says_that_a_bound_is_required_and_what_a_variable_axis_is_for():
    shown = " ".join(command("compress", "--help").out.split())
    assert "A bound is required" in shown and "cannot swamp the small" in shown


@pytest.mark.parametrize("step", [0, 45, 49])
def test_small_steps_that_come_one_by_one_are_each_watched_and_verified(step):
    values = waves(50, (12, 16))
    groups = {f"step_{k}/{name}": values[k] for k in range(50) for name in "uv"}
    command("compress", write_hdf5("a.h5", groups), "a.bp", *LOOSE)
    values[step, 3, 3] = -9999
    write_hdf5("b.h5", groups | {f"step_{step}/v": values[step], f"step_{step}/u": 0 * U[0]})
    told = command("verify", "a.bp", "--against", "b.h5", code=1).err
    assert told.count("error:") == 2 == told.count(f"step {step}: its error")
    assert f"-9999.0 at step {step}," in command("compress", "b.h5", "b.bp", *LOOSE).err
