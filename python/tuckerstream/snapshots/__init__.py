"""Snapshots of adaptive meshes, read through yt as steps of patches.

snapshot    one AMReX plotfile or Athena++ file
series      many of them as a `Source`, and `open_source`, which tells them from other files
"""

from .series import SnapshotSeries, open_source

__all__ = ["SnapshotSeries", "open_source"]
