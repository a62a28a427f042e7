"""Labels and complex fields from each compiled language, as Python then finds them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support.bound import assert_within
from support.hosts import run
from tuckerstream.abi import lists

HOSTS = {
    "c++": (["labels.cpp", "-std=c++11"], {}),
    "gfortran": (["labels.f90"], {}),
    "gfortran with long reals": (["labels.f90", "-fdefault-real-8", "-fdefault-integer-8"], {}),
    "flang": (["labels.f90"], {"flang": True}),
}


@pytest.mark.parametrize(("arguments", "options"), HOSTS.values(), ids=HOSTS)
def test_labels_and_complex_fields_come_back(program, arguments, options):
    assert "warning" not in run(program(*arguments, **options)).stderr
    lon = 10.0 + np.arange(24).reshape(4, 6)
    Y = np.stack([lon, 2 * lon])
    Y[:, 0, 0] = 1e20
    with ts.open("a.bp") as archive:
        coords = {name: (c.dims, c.values.tolist()) for name, c in archive.coords.items()}
        assert coords == {
            "x_face": (("x_face",), [0, 0.5, 1, 1.5, 2, 2.5, 3]),
            "lon": (("y", "x"), lon.tolist()),
            "y": (("y",), [1, 2, 3, 4]),
            "species": (("species",), ["H2", '1,3-"diene"']),
        }
        assert (archive.attrs, archive.coords["x_face"].attrs) == ({"cells": 24}, {"units": "m"})
        assert (archive.time_name, archive.times.tolist()) == ("t", [0.25])
        assert archive.time_attrs == {"units": "s", "calendar": "noleap"}
        assert archive["Y"].dims == ("species", "y", "x")
        assert archive["Y"].attrs["valid_range"].tolist() == [0, 99]
        assert_within([Y], archive["Y"][:], 1e-4, variable_axis=0, missing=1e20)
        assert np.array_equal(archive["psi"][0], (1 - 1j) * lon[:, ::-1])
        assert archive["single"][0].tolist() == [1 + 2j] * 6


@given(st.lists(st.text('ab ,"\n')))
def test_any_names_survive_a_list(names):
    assert lists.split(lists.join(names)) == names


@pytest.mark.parametrize("text", ["a,", ",a", "a, ,b", '"a', '"a"b'])
def test_a_malformed_list_is_refused(text):
    with pytest.raises(ts.InputError, match="cannot read the names"):
        lists.split(text)
