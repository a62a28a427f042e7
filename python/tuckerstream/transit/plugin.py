"""Building and finding the ADIOS2 plugin operator."""

import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
import zlib
from pathlib import Path

from .. import installation
from ..errors import InputError, MissingDependencyError, PathNotFoundError, StorageError

_FILE = "libtuckerstream_operator.so"
_OVERRIDE = "TUCKERSTREAM_PLUGIN_DIR"
_UNUSABLE = re.compile("[ :]")  # in ADIOS2_PLUGIN_PATH


def plugin_dir() -> Path:
    """The directory for ADIOS2_PLUGIN_PATH."""
    directory = _destination()
    if not (directory / _FILE).is_file():
        raise PathNotFoundError(
            f"the ADIOS2 operator is not in {directory}; "
            "build it with `tuckerstream config --build-plugin`"
        )
    return directory


def build_plugin(adios2: str | None = None) -> Path:
    """Build and install the operator, and return its directory.

    `adios2` is an installation's prefix, or the directory of its CMake files; by default the wheel.
    """
    cmake = shutil.which("cmake")
    if cmake is None:
        raise MissingDependencyError("building the operator needs CMake: `pip install cmake`")
    config, directory = _adios2_config(adios2), _destination()
    try:
        directory.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=directory)
    except OSError as error:
        raise StorageError(
            f"cannot write to {directory} ({error.strerror}); set {_OVERRIDE} to another directory"
        ) from error
    with scratch as build:
        _run(
            cmake,
            f"-S{installation.share_dir() / 'csrc' / 'operator'}",
            f"-B{build}",
            "-DCMAKE_BUILD_TYPE=Release",
            f"-DADIOS2_DIR={config}",
            f"-DTUCKERSTREAM_LIBRARY={installation.library()}",
            f"-DTUCKERSTREAM_INCLUDE_DIR={installation.include_dir()}",
        )
        _run(cmake, "--build", build, "--parallel", str(min(os.cpu_count() or 1, 4)))
        os.replace(Path(build, _FILE), directory / _FILE)  # running solvers keep the old file
    return directory


def _destination() -> Path:
    """Named after the version, since an older plugin may not decode what a newer package codes."""
    from importlib.metadata import version

    home = installation.library().parent
    directory = home / f"adios2-plugin-{version('tuckerstream')}"
    if chosen := os.environ.get(_OVERRIDE):
        directory = Path(chosen).expanduser().absolute()
    elif _UNUSABLE.search(str(directory)):
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
        directory = cache / "tuckerstream" / f"{directory.name}-{zlib.crc32(bytes(home)):08x}"
    if _UNUSABLE.search(str(directory)):
        raise InputError(
            f"ADIOS2 cannot load a plugin from {directory}, which has a space or a colon in it; "
            f"set {_OVERRIDE} to another directory"
        )
    return directory


def _adios2_config(adios2: str | None) -> Path:
    if adios2 is None:
        spec = importlib.util.find_spec("adios2")
        if spec is None or spec.origin is None:
            raise MissingDependencyError("ADIOS2 is not installed: `pip install adios2`")
        adios2 = os.path.dirname(spec.origin)
    root = Path(adios2).expanduser().absolute()
    for place in ("", "cmake/adios2/", "lib*/cmake/adios2/", "lib/*/cmake/adios2/"):
        if found := sorted(root.glob(place + "adios2-config.cmake")):
            return found[0].parent
    raise PathNotFoundError(
        f"there is no adios2-config.cmake in {root}; give --build-plugin the prefix of an ADIOS2 "
        "installation, or the directory that holds that file"
    )


def _run(*command: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise MissingDependencyError(
            "the operator could not be built; it needs a C++17 compiler and ADIOS2 2.12 or later. "
            f"CMake said:\n{done.stdout}{done.stderr}".rstrip()
        )
