# The numerical kernels: no Python, no ADIOS2.
