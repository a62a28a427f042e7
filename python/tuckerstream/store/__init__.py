"""Records to and from an ADIOS2 BP5 directory: the only layer that knows the container."""
