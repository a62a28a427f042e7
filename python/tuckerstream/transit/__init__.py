"""Compression in transit, for solvers that already use ADIOS2.

`plugin` builds the ADIOS2 operator, which encodes through `block`, and reads the archive behind a
virtual file through `fetcher` (a child process). The other modules make up
`tuckerstream stage`: receiver (a child process) → link → feed → lookahead → recorder.

The operator imports this package inside a solver with its own ADIOS2, so nothing here but the
receiver and its `reading` may import `adios2`.
"""

from .plugin import build_plugin, plugin_dir

__all__ = ["build_plugin", "plugin_dir"]
