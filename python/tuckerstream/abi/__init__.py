"""The Python side of the C interface. Only the bridge, in csrc/bridge, calls it."""
