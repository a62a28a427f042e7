"""ParaView's reader. ParaView has a Python of its own, so the work is done in a child process.

plugin/     the file that ParaView loads. It is alone there, since PV_PLUGIN_PATH loads all
fallback/   a way to load it into a ParaView whose loader of Python plugins is broken
server      the child, which answers the plugin over a pipe
scene       an archive's fields, as named arrays
quantities  one such array: a scalar, or a vector
sites       which coordinates place an array, and whether on points or in cells
grids       structured grids, and the reading of values on them
refined     a mesh of patches, as an unstructured grid
"""

import shutil
from pathlib import Path

PLUGIN = Path(__file__).parent / "plugin/tuckerstream_reader.py"
_FALLBACK = Path(__file__).parent / "fallback/tuckerstream_fallback.xml"
# Where a ParaView on Python 3.11 or later has its loader of plugins, below its prefix.
_PACKAGES = ("lib/python3/dist-packages", "lib/python3.1[1-9]/site-packages")
_LOADER = "paraview/detail/pythonalgorithm.py"


def plugin() -> Path:
    """The file to load into the ParaView that is on the PATH, or else into the system's."""
    program = shutil.which("pvpython") or shutil.which("paraview") or "/usr/bin/pvpython"
    prefix = Path(program).resolve().parent.parent
    loaders = (path for packages in _PACKAGES for path in prefix.glob(f"{packages}/{_LOADER}"))
    is_broken = any(b"from inspect import getargspec" in path.read_bytes() for path in loaders)
    return _FALLBACK if is_broken else PLUGIN
