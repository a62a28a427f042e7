"""`decompress --factors` writes models from which the field can be rebuilt without us."""

import adios2
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tuckerstream as ts
from support.awkward import eddies
from support.commands import command
from support.samples import waves


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rebuild(path, name):
    """A field from the output of --factors, and how many of its segments had a core."""
    with adios2.FileReader(path) as file:
        field = np.full(file.read_attribute(f"{name}/shape"), np.inf)
        cores = 0
        for number in range(np.ravel(file.read_attribute(f"{name}/segments"))[0]):
            group = f"{name}/segment_{number}"
            if file.inquire_variable(f"{group}/core"):
                factors = [file.read(f"{group}/factor_{axis}") for axis in range(field.ndim)]
                core = file.read(f"{group}/core")
                for axis, band in enumerate(factors):
                    if file.inquire_variable(f"{group}/offset_{axis}"):
                        factors[axis] = np.zeros((len(band), core.shape[axis] + band.shape[1]))
                        columns = file.read(f"{group}/offset_{axis}")[:, None] + range(len(band[0]))
                        np.put_along_axis(factors[axis], columns, band, 1)
                        factors[axis] = factors[axis][:, : core.shape[axis]]
                values = ts.Tucker(core, factors).reconstruct()
                cores += 1
            else:
                values = file.read(f"{group}/values")
            if file.inquire_variable(f"{group}/missing"):
                values[file.read(f"{group}/missing") == 1] = np.nan
            start = file.read_attribute(f"{group}/start")
            field[tuple(map(slice, start, start + values.shape))] = values
    return field, cores


@pytest.mark.parametrize(
    ("flags", "index"),
    [("", ...), ("--steps 5:50:4 --box 1:,2:9,::2", np.s_[5:50:4, 1:, 2:9, ::2])],
)
def test_factors_rebuild_the_field(flags, index):
    smooth = waves(60, (2, 24, 32))
    smooth[7:, :, :2, :3] = np.nan
    noise = np.random.default_rng(0).integers(0, 3, smooth.shape).astype(float)
    options = {"tolerance": 1e-4, "missing": np.nan, "variable_axis": 0}
    for mode, steps in (("create", range(30)), ("append", range(30, 60))):
        with ts.Writer("a.bp", mode=mode, **options) as writer:
            for k in steps:
                writer.push({"smooth": smooth[k], "noise": noise[k]})
    told = command("decompress", "a.bp", "f.bp", "--factors", *flags.split()).err
    assert '"noise" has no Tucker model in' in told and "smooth" not in told
    for name in ("smooth", "noise"):
        assert_allclose(rebuild("f.bp", name)[0], ts.open("a.bp")[name][index], atol=1e-11)
    assert rebuild("f.bp", "smooth")[1] >= 2


@pytest.mark.parametrize(
    ("flags", "index"), [("", ...), ("--steps 1:5 --box 3:,2:19,::2", np.s_[1:5, 3:, 2:19, ::2])]
)
def test_tiled_factors_are_written_as_bands(flags, index):
    with ts.Writer("a.bp", tolerance=1e-2, fields={"cells": {"max_error": 0.02}}) as writer:
        for step in eddies():
            writer.push({"u": step, "cells": step})
    told = command("decompress", "a.bp", "f.bp", "--factors", *flags.split()).err
    assert 'the models of "cells" lack the corrections' in told and '"u"' not in told
    found, cores = rebuild("f.bp", "u")
    assert cores == 1
    assert_allclose(found, ts.open("a.bp")["u"][index], atol=1e-5)
    with adios2.FileReader("f.bp") as file:
        assert file.read("u/segment_0/factor_3").shape[1] <= 16
