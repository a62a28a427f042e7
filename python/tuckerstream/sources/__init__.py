"""Other people's files, read as one stream of steps. In the order in which they do their work:

paths       which files, in what order
formats     a reader for each (netcdf, hdf5, zarr, binary, raw, bp), which lists its variables
cf          packed values, unpacked as they are read
openpmd     the coordinates that a mesh's attributes stand for
marks       what names and attributes say: time, a place, a grid
selection   the variables asked for, and those that describe them
tracks      which files follow one another, and which lie side by side
timing      the rules for time: which axis it is, and the time of each step
catalogue   which variables are fields, and which are static
roles       the rules for what is not a physical field, and so stays exact
gaps        each file's way of marking missing cells, turned into the field's
steps       a field's values
source      all of the above as one object
transfer    a source handed to a writer, while `swamping` watches the values
"""

from .model import Request, Stored
from .source import Source

__all__ = ["Request", "Source", "Stored"]
