"""Building and finding the ADIOS2 plugin operator, and its adapters for other ADIOS2 versions."""

import contextlib
import hashlib
import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from .. import installation
from ..errors import InputError, MissingDependencyError, PathNotFoundError, StorageError

_FILE = "libtuckerstream_operator.so"
_STAMP = "built-from.txt"  # a digest of the sources and paths, and then the compiler's settings
_OVERRIDE = "TUCKERSTREAM_PLUGIN_DIR"
_SEARCH_PATH = "ADIOS2_PLUGIN_PATH"
_UNUSABLE = re.compile("[ :]")  # in ADIOS2_PLUGIN_PATH
_CONFIG_PLACES = ("", "cmake/adios2/", "lib*/cmake/adios2/", "lib/*/cmake/adios2/")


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
    """Build and install the operator unless it is up to date, and return its directory.

    It serves the version of ADIOS2 that this Python has. `adios2` adds another: an installation's
    prefix, or the directory of its CMake files.
    """
    other = None if adios2 is None else _given_config(adios2)
    directory = _destination()
    stamp = [_digest(), *(os.environ.get(name, "") for name in ("CXX", "CXXFLAGS", "LDFLAGS"))]
    if _stamp(directory) != stamp:
        definitions = {
            "ADIOS2_DIR": _own_config(),
            "TUCKERSTREAM_LIBRARY": installation.library(),
            "TUCKERSTREAM_INCLUDE_DIR": installation.include_dir(),
            "TUCKERSTREAM_PYTHON": sys.executable,
            "TUCKERSTREAM_PYTHONPATH": _python_path(),
        }
        _build("operator", definitions, directory)
        (directory / _STAMP).write_text("\n".join(stamp))
    if other is not None:
        _build("operator/adapter", {"ADIOS2_DIR": other}, directory)
    return directory


@contextlib.contextmanager
def loadable(say: Callable[[str], None]) -> Iterator[Path]:
    """Lets this process's ADIOS2 find an up-to-date operator, which is built if there is none."""
    before = os.environ.get(_SEARCH_PATH)
    known = [Path(each).absolute() for each in (before or "").split(":") if each]
    digest = _digest()
    directory = next((d for d in [*known, _destination()] if _stamp(d)[:1] == [digest]), None)
    if directory is None:
        say("building the ADIOS2 operator, which is done once")
        directory = build_plugin()
    os.environ[_SEARCH_PATH] = str(directory)
    try:
        yield directory
    finally:
        if before is None:
            del os.environ[_SEARCH_PATH]
        else:
            os.environ[_SEARCH_PATH] = before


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


def _stamp(directory: Path) -> list[str]:
    try:
        return (directory / _STAMP).read_text().split("\n") if (directory / _FILE).exists() else []
    except OSError:
        return []


def _digest() -> str:
    """Changes when the package or its ADIOS2 is upgraded or moved."""
    digest = hashlib.sha256(bytes(installation.library()))
    versions = _own_config() / "adios2-config-version.cmake"
    for file in (versions, *sorted((installation.share_dir() / "csrc").rglob("*"))):
        if file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()


def _python_path() -> str:
    """Where environment modules put packages, which a reader's own PYTHONPATH need not have."""
    return ":".join(os.path.abspath(p) for p in os.environ.get("PYTHONPATH", "").split(":") if p)


def _own_config() -> Path:
    """The wheel's CMake files, even if an environment module hides it, or else its prefix's."""
    roots = [Path(entry, "adios2").absolute() for entry in sys.path]
    spec = importlib.util.find_spec("adios2")
    if spec is not None and spec.origin is not None:
        roots += Path(spec.origin).parents  # as under conda and Spack
    found = next(filter(None, map(_config_in, roots)), None)
    if found is None:
        raise MissingDependencyError("the operator needs ADIOS2's headers: `pip install adios2`")
    return found


def _given_config(adios2: str) -> Path:
    root = Path(adios2).expanduser().absolute()
    found = _config_in(root)
    if found is None:
        raise PathNotFoundError(
            f"there is no adios2-config.cmake in {root}; give --build-plugin the prefix of an "
            "ADIOS2 installation, or the directory that holds that file"
        )
    return found


def _config_in(root: Path) -> Path | None:
    for place in _CONFIG_PLACES:
        if found := sorted(root.glob(place + "adios2-config.cmake")):
            return found[0].parent
    return None


def _build(project: str, definitions: dict[str, object], directory: Path) -> None:
    """Build one of our CMake projects, and move its library into `directory`."""
    cmake = shutil.which("cmake")
    if cmake is None:
        raise MissingDependencyError("building the operator needs CMake: `pip install cmake`")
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
            f"-S{installation.share_dir() / 'csrc' / project}",
            f"-B{build}",
            "-DCMAKE_BUILD_TYPE=Release",
            *(f"-D{key}={value}" for key, value in definitions.items()),
        )
        _run(cmake, "--build", build, "--parallel", str(min(os.cpu_count() or 1, 4)))
        for library in Path(build).glob("libtuckerstream_operator*.so"):
            library.replace(directory / library.name)  # running solvers keep the old file


def _run(*command: str) -> None:
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace", process_group=0
    ) as process:
        try:
            output, _ = process.communicate()
        except BaseException:  # the compilers must not write on into a directory that is removed
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            raise
    if process.returncode:
        raise MissingDependencyError(
            "the operator could not be built; it needs a C++17 compiler, ADIOS2 2.12 or later in "
            f"this Python, and 2.10 or later in the solver. CMake said:\n{output}".rstrip()
        )
