"""Where the installed library, headers and sources are, and how a solver is built against them."""

import importlib.util
from pathlib import Path


def prefix() -> Path:
    """The directory that holds include/, lib/ and share/.

    That is where the bridge is: an editable install keeps the Python files somewhere else.
    """
    spec = importlib.util.find_spec("tuckerstream._bridge")
    if spec is None or spec.origin is None:
        from .errors import MissingDependencyError  # loads NumPy

        raise MissingDependencyError(
            "tuckerstream's compiled parts are missing; run `pip install .` in its source directory"
        )
    return Path(spec.origin).parent


def library() -> Path:
    return prefix() / "lib" / "libtuckerstream.so"


def include_dir() -> Path:
    return prefix() / "include"


def fortran_source() -> Path:
    return include_dir() / "tuckerstream.f90"


def cmake_dir() -> Path:
    return prefix() / "lib" / "cmake" / "tuckerstream"


def pkgconfig_dir() -> Path:
    return prefix() / "lib" / "pkgconfig"


def hdf5_plugin_dir() -> Path:
    return prefix() / "lib" / "hdf5"


def share_dir() -> Path:
    """Holds examples/, and csrc/ with the sources of the kernels and of the ADIOS2 operator."""
    return prefix() / "share"


def compile_flags() -> list[str]:
    return [f"-I{include_dir()}"]


def link_flags() -> list[str]:
    directory = library().parent
    return [f"-L{directory}", f"-Wl,-rpath,{directory}", "-ltuckerstream"]
