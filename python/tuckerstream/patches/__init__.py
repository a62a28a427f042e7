"""Meshes that refine: where patches lie, and a window of them as stacks of bricks.

A `layout` says where the patches of a step lie. Over a window, `bricks` cuts them along a grid that
no regrid moves, and stacks the bricks that exist at about the same steps, as `planning` chooses.
`stream` holds the window, `coder` has each stack coded like any array, and `record` packs that.
"""

from .layout import Layout
from .record import keep_steps

__all__ = ["Layout", "keep_steps"]
