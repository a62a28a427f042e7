"""Tucker models in other libraries' forms."""

import sys

import numpy as np
import pytest
import pyttb
import tensorly
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.decomposition import tucker

import tuckerstream as ts

RNG = np.random.default_rng(0)
MODEL = ts.Tucker(
    RNG.normal(size=(2, 3, 4)), [RNG.normal(size=s) for s in ((7, 2), (6, 3), (5, 4))]
)
FULL = np.einsum("abc,ia,jb,kc->ijk", MODEL.core, *MODEL.factors)


def test_pyttb_rebuilds_ours_and_we_rebuild_its():
    theirs = MODEL.to_pyttb()
    assert_allclose(theirs.full().double(), FULL)
    assert not np.shares_memory(theirs.core.data, MODEL.core)
    found = pyttb.hosvd(pyttb.tensor(FULL), 1e-6, verbosity=0)
    assert_allclose(ts.Tucker.from_pyttb(found).reconstruct(), FULL)


def test_a_sparse_pyttb_core():
    theirs = MODEL.to_pyttb()
    sparse = pyttb.ttensor(theirs.core.to_sptensor(), theirs.factor_matrices)
    assert_allclose(ts.Tucker.from_pyttb(sparse).reconstruct(), FULL)


def test_tensorly_rebuilds_ours_and_we_rebuild_its():
    assert_allclose(tensorly.tucker_to_tensor(MODEL.to_tensorly()), FULL)
    found = tucker(FULL, rank=[2, 3, 4])
    for given in (found, tuple(found)):
        assert_allclose(ts.Tucker.from_tensorly(given).reconstruct(), FULL)


@pytest.mark.parametrize("convert", [ts.Tucker.from_pyttb, ts.Tucker.from_tensorly])
def test_a_full_tensor_is_refused(convert):
    with pytest.raises(ts.InputTypeError, match="use sthosvd"):
        convert(FULL)


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyttb", None)
    with pytest.raises(ts.MissingDependencyError, match="pip install pyttb"):
        MODEL.to_pyttb()


def test_tuckermpi_files_rebuild_the_same_bytes_in_column_major_order(tmp_path):
    MODEL.to_tuckermpi(tmp_path / "model")

    def column_major(name, shape):
        return np.fromfile(tmp_path / "model" / f"sthosvd_{name}.mpi").reshape(shape, order="F")

    assert (tmp_path / "model/sthosvd_size.txt").read_text() == "5\n6\n7\n"
    assert (tmp_path / "model/sthosvd_ranks.txt").read_text() == "4\n3\n2\n"
    factors = [column_major(f"mat_{k}", s) for k, s in enumerate(((5, 4), (6, 3), (7, 2)))]
    theirs = np.einsum("abc,ia,jb,kc->ijk", column_major("core", (4, 3, 2)), *factors)
    assert_allclose(theirs.ravel("F"), FULL.ravel())
    assert_array_equal(
        ts.Tucker.from_tuckermpi(tmp_path / "model").reconstruct(), MODEL.reconstruct()
    )


@pytest.mark.parametrize("lacking", [["size"], ["size", "ranks"]])
def test_a_shape_stands_in_for_the_size_file(tmp_path, lacking):
    MODEL.to_tuckermpi(tmp_path)
    for name in lacking:
        (tmp_path / f"sthosvd_{name}.txt").unlink()
    with pytest.raises(ts.PathNotFoundError, match="Give shape"):
        ts.Tucker.from_tuckermpi(tmp_path)
    model = ts.Tucker.from_tuckermpi(tmp_path, shape=(7, 6, 5))
    assert_array_equal(model.reconstruct(), MODEL.reconstruct())
    for wrong, message in (((5, 6, 7), "in reverse"), ((7, 0, 5), "each axis's length")):
        with pytest.raises(ts.InputError, match=message):
            ts.Tucker.from_tuckermpi(tmp_path, shape=wrong)


def test_a_model_of_zeros_has_rank_one_in_tuckermpi(tmp_path):
    ts.Tucker(np.zeros((0, 0)), [np.zeros((3, 0)), np.zeros((2, 0))]).to_tuckermpi(tmp_path)
    assert_array_equal(ts.Tucker.from_tuckermpi(tmp_path).reconstruct(), np.zeros((3, 2)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_lists_saved_on_windows(tmp_path, encoding):
    MODEL.to_tuckermpi(tmp_path, "run")
    (tmp_path / "run_size.txt").write_bytes(" 5\r\n6 \r\n\r\n7".encode(encoding))
    assert ts.Tucker.from_tuckermpi(tmp_path, "run").shape == (7, 6, 5)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("size.txt", b"5\n6\n", "lists 2 modes"),
        ("ranks.txt", b"4\nthree\n2\n", "holds 'three'"),
        ("core.mpi", bytes(96), "has 96 bytes, but .* call for 192"),
    ],
)
def test_files_that_do_not_fit_are_refused(tmp_path, name, data, message):
    MODEL.to_tuckermpi(tmp_path)
    (tmp_path / f"sthosvd_{name}").write_bytes(data)
    with pytest.raises(ts.InputError, match=message):
        ts.Tucker.from_tuckermpi(tmp_path)


def test_files_are_replaced_only_when_asked(tmp_path):
    with pytest.raises(ts.PathNotFoundError, match=r"sthosvd_size\.txt"):
        ts.Tucker.from_tuckermpi(tmp_path)
    MODEL.to_tuckermpi(tmp_path)
    doubled = ts.Tucker(2 * MODEL.core, MODEL.factors)
    with pytest.raises(ts.PathExistsError, match="overwrite=True"):
        doubled.to_tuckermpi(tmp_path)
    doubled.to_tuckermpi(tmp_path, overwrite=True)
    assert_allclose(ts.Tucker.from_tuckermpi(tmp_path).reconstruct(), 2 * FULL)
