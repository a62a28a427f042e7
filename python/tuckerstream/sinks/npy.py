"""One field as a NumPy `.npy` file, time first."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from .view import Item, Output, View


def only_item(view: View) -> Item:
    """The one variable that is chosen, or else the one that was compressed."""
    items = [view.items[name] for name in view.chosen]
    if len(items) > 1:
        items = [item for item in items if item.is_lossy] or items
    if len(items) != 1:
        names = ", ".join(item.name for item in items) or "it has none"
        raise InputError(f"a .npy file holds one field; choose it with --var ({names})")
    if items[0].is_ragged:
        raise InputError(f'"{items[0].name}" changes shape between steps; write BP instead')
    return items[0]


def write(view: View, path: Path, output: Output) -> None:
    item = only_item(view)
    if others := [name for name in view.chosen if name != item.name]:
        output.warn(f'a .npy file holds one field, "{item.name}"; left out: {", ".join(others)}')
    descr = np.lib.format.dtype_to_descr(item.dtype)
    with path.open("wb") as file:
        header = {"descr": descr, "fortran_order": False, "shape": item.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _, values in item.batches():
            file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
            output.advance(values.nbytes)
