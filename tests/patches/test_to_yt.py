"""A step as a yt dataset."""

import numpy as np
import pytest

import tuckerstream as ts
from support.meshes import on_level, put_step, random_run

yt = pytest.importorskip("yt", reason="needs yt: pip install yt")
pytestmark = pytest.mark.filterwarnings("ignore:::yt", "ignore:::unyt")


def loaded(path, shape, patches, dims=None):
    with ts.Writer(path / "run.bp", exact=True) as writer:
        writer.set_mesh(shape, [0.1] * len(shape), [0.1 + 0.3 * n for n in shape])
        writer.describe("rho", dims=dims, attrs={"units": "kg/m^3"})
        writer.push({"iterations": 0}, 0.0)
        put_step(writer, "rho", patches)
        writer.end_step(2.5)
    with pytest.raises(ts.InputError, match="step 0 has no"):
        ts.open(path / "run.bp").to_yt(0)
    return ts.open(path / "run.bp").to_yt(-1)


def integral(dataset):
    cells = dataset.all_data()
    return float((cells["stream", "rho"].d * cells["index", "cell_volume"].d).sum())


@pytest.mark.parametrize("leaves", [True, False])
@pytest.mark.parametrize("shape", [(14,), (7, 10), (5, 6, 7)])
def test_each_place_counts_once_at_its_finest(tmp_path, shape, leaves):
    [patches] = random_run(shape, 1, seed=3, leaves=leaves, most=4)
    dataset = loaded(tmp_path, shape, patches)
    assert (dataset.dimensionality, float(dataset.current_time)) == (len(shape), 2.5)
    assert dataset.index.num_grids == len(patches)
    assert integral(dataset) == pytest.approx(
        on_level(patches, shape, 2).mean() * np.prod(0.3 * np.array(shape))
    )
    grid, key = dataset.index.grids[-1]["stream", "rho"], max(patches)
    assert str(grid.units) == "kg/m**3"
    assert np.array_equal(grid.d.reshape(grid.shape[: len(shape)]).T, patches[key])


@pytest.mark.parametrize(("level", "shift"), [(1, 0), (2, 0), (3, 1)])
def test_a_patch_may_lie_over_two_skip_a_level_or_end_within_a_cell(tmp_path, level, shift):
    patches = {(0, (0, 0)): np.ones((4, 2)), (0, (0, 2)): np.ones((4, 2))}
    patches[level, (0, 2**level + shift)] = np.full((2**level, 2 << level), 5.0)
    dataset = loaded(tmp_path, (4, 4), patches, dims=("x", "y"))
    assert integral(dataset) == pytest.approx((14 + 2 * 5) * 0.09)
    assert dataset.point([0.2, 0.5, 0.5])["stream", "rho"].d.tolist() == [5]
