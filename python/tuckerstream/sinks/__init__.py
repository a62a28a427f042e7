"""An archive's contents, written out in other people's formats.

view         the chosen fields, steps and box, as variables with named dimensions
claims       what the attributes say of a compressed field: its bound, and nothing untrue
limits       valid ranges, kept true of the decompressed values
names        the nearest names that a format can hold
directions   which coordinate is x, y or z
destination  an output that appears whole or not at all
netcdf, hdf5, npy, bp, factors    one writer each
paraview     a reader for ParaView, which writes no file
"""

from collections.abc import Callable
from pathlib import Path

from . import bp, hdf5, netcdf, npy
from .view import Output, View

WRITERS: dict[str, Callable[[View, Path, Output], None]] = {
    "bp": bp.write,
    "netcdf": netcdf.write,
    "hdf5": hdf5.write,
    "npy": npy.write,
}

__all__ = ["WRITERS", "Output", "View"]
