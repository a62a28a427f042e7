"""A plane or a line through a step's patches: the finest data, and the patches' outlines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from ..archive import Field
from ..archive.patches import Patch
from ..sources.model import Array

_OUTLINES = ("white", "#ff9f1c", "#ff3d7f", "#00d0ff", "black")  # by level; they show on viridis


class Section:
    """`key` has a slice of level 0 for each axis that is shown, and an index for the others.

    Attributes:
        axes: how many the mesh has.
        patches: those that it cuts.
        outlines: their levels, and their lower and upper corners along the axes that are shown.
    """

    def __init__(self, field: Field, row: int, key: Sequence[Any], most_cells: int) -> None:
        assert field.mesh
        self._field, self._mesh = field, field.mesh
        self._key = list(key)
        self._variable = None if field.variable_axis is None else self._key.pop(field.variable_axis)
        self.axes = len(self._key)
        layout = field.layout(row)
        self._finest = int(layout.levels.max(initial=0))
        fine = self._mesh.ratio**self._finest
        # The finest level's cells that are looked at, along each axis.
        self._cells = [
            np.arange(k.start * fine, k.stop * fine, -(-(k.stop - k.start) * fine // most_cells))
            if isinstance(k, slice)
            else np.array([k * fine + fine // 2])
            for k in self._key
        ]
        widths = self._mesh.ratio ** (self._finest - layout.levels[:, None])
        lows, highs = layout.starts * widths, (layout.starts + layout.shapes) * widths
        is_cut = np.all(
            [
                c.searchsorted(lows[:, k]) < c.searchsorted(highs[:, k])
                for k, c in enumerate(self._cells)
            ],
            axis=0,
        )
        self.patches = field.patches(row, which=is_cut)
        shown = [isinstance(k, slice) for k in self._key]
        spacing = np.array(self._mesh.spacing(self._finest))
        corners = (self._mesh.lower + spacing * side[is_cut] for side in (lows, highs))
        self.outlines = layout.levels[is_cut], *(corner[:, shown] for corner in corners)

    def positions(self, axis: int) -> Array:
        """Along one of the step's axes."""
        axis -= self._field.variable_axis is not None and axis > self._field.variable_axis
        lower, spacing = self._mesh.lower[axis], self._mesh.spacing(self._finest)[axis]
        return lower + (self._cells[axis] + 0.5) * spacing

    def painted(self, patches: Sequence[Patch]) -> Array:
        """The coarsest go first, and the finer over them. A hole is missing."""
        field = self._field
        out = np.full([len(cells) for cells in self._cells], field.missing or 0, field.dtype)
        for patch in sorted(patches, key=lambda patch: patch.level):
            values, width = patch.values, self._mesh.ratio ** (self._finest - patch.level)
            if field.variable_axis is not None:
                values = np.moveaxis(values, field.variable_axis, 0)[self._variable]
            own = [cells // width - at for cells, at in zip(self._cells, patch.start, strict=True)]
            inside = [
                np.flatnonzero((k >= 0) & (k < n)) for k, n in zip(own, values.shape, strict=True)
            ]
            out[np.ix_(*inside)] = values[np.ix_(*(k[i] for k, i in zip(own, inside, strict=True)))]
        return out[tuple(slice(None) if isinstance(k, slice) else 0 for k in self._key)]

    def draw_outlines(self, axes: Any, panel: Any) -> None:
        """Rectangles on a plane. On a line, a bar for each patch, at a height for each level."""
        levels, lows, highs = self.outlines
        handles = []
        for level in np.unique(levels).tolist():
            low, high = lows[levels == level], highs[levels == level]
            if lows.shape[1] == 1:
                colour, height = f"C{level}", 0.02 + 0.025 * level
                ends = np.column_stack([low, high, np.full(len(low), np.nan)]).ravel()
                style = {"color": colour, "marker": "|", "transform": axes.get_xaxis_transform()}
                axes.plot(ends, np.full(len(ends), height), scalex=False, **style)
            else:
                colour = _OUTLINES[level % len(_OUTLINES)]
                sides = zip(low, high, strict=True)
                boxes = [[(x0, y0), (x1, y0), (x1, y1), (x0, y1)] for (y0, x0), (y1, x1) in sides]
                lines = PolyCollection(boxes, facecolors="none", edgecolors=colour, linewidths=0.8)
                axes.add_collection(lines, autolim=False)
            handles.append(Line2D([], [], color=colour, label=f"level {level}"))
        panel.legend(
            handles=handles, loc="outside lower center", ncols=8, fontsize="small", facecolor="0.8"
        )
