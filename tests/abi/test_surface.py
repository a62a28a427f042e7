"""What solvers are compiled against is promised for good."""

import re
import subprocess
import sys

from support.hosts import run
from tuckerstream import installation
from tuckerstream.testing.solver import c_interface

PUBLIC = {
    "tks_last_error": "char *()",
    "tks_open": "int(tks_writer **, char *, char *)",
    "tks_put": "int(tks_writer *, char *, void *, tks_type, int, int64_t *, int64_t *)",
    "tks_end_step": "int(tks_writer *, double)",
    "tks_flush": "int(tks_writer *)",
    "tks_close": "int(tks_writer *)",
    "tks_set_attribute": "int(tks_writer *, char *, char *, char *)",
    "tks_set_numeric_attribute": "int(tks_writer *, char *, char *, void *, tks_type, int64_t)",
    "tks_describe": "int(tks_writer *, char *, char *)",
    "tks_describe_time": "int(tks_writer *, char *, char *)",
    "tks_set_coordinate": "int(tks_writer *, char *, void *, tks_type, int, int64_t *, int64_t *, "
    "char *)",
    "tks_set_names": "int(tks_writer *, char *, char *)",
    "tks_get_stats": "int(tks_writer *, tks_stats *)",
    "tks_get_ranks": "int(tks_writer *, char *, int *, int64_t *)",
    "tks_open_mpi": "int(tks_writer **, char *, char *, int)",
    "tks_set_block": "int(tks_writer *, char *, int, int64_t *, int64_t *)",
    "tks_set_mesh": "int(tks_writer *, int, int64_t *, double *, double *, int)",
    "tks_put_patch": "int(tks_writer *, char *, void *, tks_type, int, int64_t *, int64_t *, "
    "int64_t *, int)",
    "tks_reader_open": "int(tks_reader **, char *)",
    "tks_field_count": "int(tks_reader *, int *)",
    "tks_field_name": "int(tks_reader *, int, char **)",
    "tks_field_info": "int(tks_reader *, char *, tks_field *)",
    "tks_step_info": "int(tks_reader *, char *, int64_t, double *, int64_t *)",
    "tks_read": "int(tks_reader *, char *, int64_t, void *, tks_type, int, int64_t *, int64_t *, "
    "int64_t *)",
    "tks_get_mesh": "int(tks_reader *, char *, tks_mesh *)",
    "tks_get_patches": "int(tks_reader *, char *, int64_t, tks_patch *, int64_t, int64_t *)",
    "tks_read_patch": "int(tks_reader *, char *, int64_t, void *, tks_type, int, int64_t *, "
    "int64_t *, int64_t *, int)",
    "tks_get_dims": "int(tks_reader *, char *, char **)",
    "tks_get_time_name": "int(tks_reader *, char **)",
    "tks_get_coordinates": "int(tks_reader *, char **)",
    "tks_get_names": "int(tks_reader *, char *, char **)",
    "tks_get_attribute": "int(tks_reader *, char *, char *, char **)",
    "tks_get_numeric_attribute": "int(tks_reader *, char *, char *, double *, int64_t, int64_t *)",
    "tks_reader_close": "int(tks_reader *)",
}
# Called by the Fortran module and the ADIOS2 operator, which users have compiled.
INTERNAL = {
    "tks_internal_encode_block",
    "tks_internal_fortran_open",
    "tks_internal_fortran_reader_open",
    "tks_internal_fortran_refuse",
}
# In Fortran these are generic: the calls for text also take numbers.
NOT_IN_FORTRAN = {"tks_set_numeric_attribute", "tks_get_numeric_attribute"}
FORTRAN_TYPES = {"tks_writer", "tks_reader", "tks_stats", "tks_field", "tks_mesh", "tks_patch"}
CONSTANTS = {
    "TKS_OK": 0,
    "TKS_ERR_REFUSED": 1,
    "TKS_ERR_STORAGE": 2,
    "TKS_ERR_DAMAGED": 3,
    "TKS_ERR_MEMORY": 4,
    "TKS_ERR_ENVIRONMENT": 5,
    "TKS_ERR_INTERNAL": 6,
    "TKS_FLOAT32": 1,
    "TKS_FLOAT64": 2,
    "TKS_INT32": 3,
    "TKS_INT64": 4,
    "TKS_COMPLEX64": 5,
    "TKS_COMPLEX128": 6,
    "TKS_MAX_DIMS": 15,
}


def _inspect(*command):
    return subprocess.check_output([*command, installation.library()], text=True)


def test_the_exported_symbols_are_pinned():
    exported = {line.split()[-1] for line in _inspect("nm", "-D", "--defined-only").splitlines()}
    assert exported == {*PUBLIC, *INTERNAL}


def test_the_header_declares_the_pinned_functions_and_constants():
    ffi, lib = c_interface()
    assert set(dir(lib)) == {*PUBLIC, *CONSTANTS}
    assert {name: getattr(lib, name) for name in CONSTANTS} == CONSTANTS
    for name, signature in PUBLIC.items():
        assert ffi.typeof(getattr(lib, name)) == ffi.typeof(signature.replace("(", "(*)(")), name


def test_the_fortran_module_offers_the_same_names():
    source = installation.fortran_source().read_text().replace("&\n", "")
    lists = re.findall(r"^[^!\n]*\bpublic\b.*::(.*)", source, re.MULTILINE)
    names = {entry.partition("=")[0].strip() for entry in ",".join(lists).split(",")}
    assert names == {*PUBLIC, *CONSTANTS, *FORTRAN_TYPES} - NOT_IN_FORTRAN


def test_the_layout_of_the_structures_is_pinned():
    ffi, _ = c_interface()

    def layout(name):
        return {key: member.offset for key, member in ffi.typeof(name).fields}, ffi.sizeof(name)

    stats = {"steps": 0, "raw_bytes": 8, "stored_bytes": 16, "seconds": 24}
    assert layout("tks_stats") == (stats, 32)
    assert layout("tks_field") == ({"steps": 0, "type": 8, "ndim": 12, "shape": 16}, 136)
    mesh = {"ndim": 0, "ratio": 4, "levels": 8, "shape": 16, "lower": 40, "upper": 64}
    assert layout("tks_mesh") == (mesh, 88)
    assert layout("tks_patch") == ({"level": 0, "ndim": 4, "start": 8, "shape": 40}, 72)


def test_the_library_links_only_the_c_library():
    needed = re.findall(r"\(NEEDED\).*\[([a-z]+)", _inspect("readelf", "-d"))
    assert "libc" in needed and set(needed) <= {"libc", "libm", "libdl", "libpthread", "ld"}


def test_the_package_can_be_imported_before_numpy_is_set_up():
    code = "import sys, tuckerstream.abi.guest; print('numpy' in sys.modules)"
    assert run(sys.executable, "-c", code).stdout == "False\n"
