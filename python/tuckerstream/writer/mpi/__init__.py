"""Writing one archive from many MPI ranks. Importing this package loads no MPI."""

from .loading import comm_from_handle, world

__all__ = ["comm_from_handle", "world"]
