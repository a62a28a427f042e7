"""`tuckerstream config`: what a build system needs to know."""

import argparse
import re

from .. import installation
from .common import Exit, Subparsers, add_command, tell

# In the order of the output, which is the one that a linker needs.
_QUESTIONS = {
    "cflags": "compiler flags for C and C++",
    "fortran-source": "the Fortran module, to compile with the solver",
    "libs": "linker flags, with the run path",
    "cmake-dir": "the value for tuckerstream_DIR",
    "pkgconfig-dir": "the directory for PKG_CONFIG_PATH",
    "plugin-dir": "the directory for ADIOS2_PLUGIN_PATH",
    "hdf5-plugin-dir": "the directory for HDF5_PLUGIN_PATH",
    "paraview-plugin": "the file that lets ParaView open archives",
}


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "config",
        "print the flags for building a solver, and the paths of the plugins",
        details="""A single path is printed as it is. In flags, and in several answers at once,
            spaces are escaped for make or eval.""",
        examples="""
            cc solver.c $(tuckerstream config --cflags --libs)
            gfortran "$(tuckerstream config --fortran-source)" solver.f90 \\
                $(tuckerstream config --libs)
            cmake -B build -Dtuckerstream_DIR="$(tuckerstream config --cmake-dir)"
            HDF5_PLUGIN_PATH="$(tuckerstream config --hdf5-plugin-dir)" h5dump run.h5
            PV_PLUGIN_PATH="$(dirname "$(tuckerstream config --paraview-plugin)")" paraview
            """,
    )
    for name, summary in _QUESTIONS.items():
        parser.add_argument(f"--{name}", action="store_true", help=summary)
    parser.add_argument(
        "--build-plugin",
        nargs="?",
        const="",
        metavar="ADIOS2_PREFIX",
        help="build the ADIOS2 operator, by default for the wheel's ADIOS2; print its directory",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> Exit:
    if args.build_plugin is not None:
        from ..transit import build_plugin

        build_plugin(args.build_plugin or None)
        args.plugin_dir = True
    asked = [name for name in _QUESTIONS if getattr(args, name.replace("-", "_"))]
    if not asked:
        tell("error", "give at least one of " + ", ".join(f"--{name}" for name in _QUESTIONS))
        return Exit.MISTAKE
    words = [word for name in asked for word in _answer(name)]
    if asked == ["cflags"] or len(words) > 1:
        words = [re.sub(r"([^\w@%+=:,./-])", r"\\\1", word) for word in words]
    print(*words)
    return Exit.OK


def _answer(name: str) -> list[str]:
    if name == "cflags":
        return installation.compile_flags()
    if name == "libs":
        return installation.link_flags()
    if name == "plugin-dir":
        from ..transit import plugin_dir

        return [str(plugin_dir())]
    if name == "paraview-plugin":
        from ..sinks import paraview

        return [str(paraview.plugin())]
    return [str(getattr(installation, name.replace("-", "_"))())]
