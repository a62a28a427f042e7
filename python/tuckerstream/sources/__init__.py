"""Other people's files, read as one stream of steps. In the order in which they do their work:

paths       which files, in what order
formats     a reader for each (netcdf, hdf5, binary, bp), which lists its variables
numbered    groups or arrays whose names count the steps
selection   the variables asked for, and those that describe them (by their `roles`)
tracks      which files follow one another, and which lie side by side
timeaxis    which axis of each variable is time
timeline    the time of each step, over all the files
catalogue   which variables are fields, and which are static
source      the steps themselves, with `cf` undoing packing and fill values
"""

from .model import Request, Stored
from .source import Source

__all__ = ["Request", "Source", "Stored"]
