import shutil
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support import archives
from support.samples import waves

FROZEN = sorted((Path(__file__).parents[1] / "archive").glob("frozen-*.bp"))


def _write_varied(path):
    """Fields of every kind as they are written today, over a restart that replaces some steps."""
    rng = np.random.default_rng(0)
    smooth = waves(14, (20, 18, 17), np.float32)
    noise = rng.normal(size=smooth.shape).astype(np.float32)
    wet = rng.random(smooth.shape) < 0.8
    fields = {
        "smooth": (smooth, {}),
        "rough": (smooth + noise, {"tolerance": 0.03}),
        "front": (np.where(smooth > 10.5, smooth, 0.0), {"max_error": 0.01, "keep_zeros": True}),
        "sea": (np.where(wet[0], smooth, np.float32(1e20)), {"missing": 1e20}),
        "tide": (np.where(wet, smooth, np.nan).astype("f8"), {"missing": np.nan}),
        "species": (smooth[:, :3], {"variable_axis": 0}),
        "psi": (np.where(wet, smooth * 1j + 1, -9), {"compress_complex": True, "missing": -9}),
        "layers": (smooth + noise, {"layer_axis": 0, "keep_sum": True}),
        "slab": (smooth[:, :1, :, :1], {}),
        "flags": (wet, {}),
        "ids": (np.cumsum(wet, axis=0, dtype=np.int16), {}),
        "energy": (smooth[:, 0, 0, 0], {}),
    }
    options = {"tolerance": 1e-3, "fields": {name: own for name, (_, own) in fields.items()}}
    for steps, resume in ((range(11), None), (range(8, 14), 8)):
        with ts.Writer(path, mode="append", resume_step=resume, **options) as writer:
            writer.set_coordinate("z", np.arange(20) / 2, attrs={"units": "m"})
            writer.describe("smooth", dims=("z", "y", "x"), attrs={"units": "K"})
            for step in steps:
                arrays = {name: values[step] for name, (values, _) in fields.items()}
                arrays["particles"] = np.arange(step // 4 % 2 * 3)
                if step % 3 == 1:
                    del arrays["sea"]
                writer.push(arrays, 1 + step / 4)
    return path


def _write_blocks(path):
    """As ranks would, whose number changes at each restart."""
    data = waves(14, (10, 12))
    tilings = {
        range(6): [np.s_[0:10, 0:12]],
        range(6, 10): [np.s_[0:3, 0:12], np.s_[3:10, 0:5], np.s_[3:10, 5:12]],
        range(10, 14): [np.s_[0:10, 0:12]],
    }
    return archives.write_tiled(path, data, tilings)


@pytest.fixture(scope="session")
def varied(tmp_path_factory):
    return _write_varied(tmp_path_factory.mktemp("sharing") / "varied.bp")


@pytest.fixture(scope="session", params=["varied", "blocks", *(path.name for path in FROZEN)])
def any_archive(request, tmp_path_factory):
    """Between them, these have every codec, bound, mask and format version."""
    if request.param == "varied":
        return request.getfixturevalue("varied")
    path = tmp_path_factory.mktemp("sharing") / "run.bp"
    if request.param == "blocks":
        return _write_blocks(path)
    return shutil.copytree(FROZEN[0].with_name(request.param), path)
