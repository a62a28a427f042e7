"""Stored segments into other files, without coding them again.

excerpts   the part of each segment that a choice of steps and a box needs
stacks     the same for a field of patches
joining    several archives as one run
promises   which bound a copy may record
shrinking  coding a field again, under a looser bound
copying    the archive that `tuckerstream copy` writes
hdf5       HDF5 that stays compressed; `chunks` lays out its bytes, and `chunk_index` lists them
"""
