"""The flags of `stage` that bound each cell, keep fields physical and compress complex ones."""

import numpy as np
import pytest

import tuckerstream as ts
from support.bound import assert_within
from support.compilers import mpiexec
from support.kept import between_walls
from support.streams import waves

T = waves(10, (40, 48))
FIELDS = {
    "absolute": T,
    "ranged": 1000 + T,
    "relative": np.exp(8 * T),
    "fraction": np.clip(T - 2, 0, 1).astype(np.float32),
    "psi": np.exp(3j * T),
    "wall": between_walls(T, 1),
}
FLAGS = """--max-error absolute=1e-3 --max-error-of-range ranged=1e-3
    --max-error-of-value relative=1e-2 --keep-range fraction --keep-zeros fraction
    --compress-complex --max-error psi=1e-3 --effort ranged=high --codec absolute=tucker
    --tolerance wall=1e-3 --layer-axis wall=fastest --keep-sum wall"""


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
def test_each_flag_holds_for_its_field(site, ranks):
    stage = site.stage(*FLAGS.split(), launcher=mpiexec(ranks) if ranks > 1 else ())
    steps = [{name: values[k] for name, values in FIELDS.items()} for k in range(len(T))]
    site.play(steps, RendezvousReaderCount=str(ranks)).finish()
    assert "warning" not in stage.finish()

    with ts.open(site.archive) as archive:
        read = {name: archive[name][:] for name in FIELDS}
        assert not archive["psi"].exact
    errors = {name: np.abs(read[name] - FIELDS[name]) for name in FIELDS}
    assert 0 < errors["absolute"].max() <= 1e-3
    assert 0 < errors["psi"].max() <= 1e-3
    ranges = np.ptp(FIELDS["ranged"], axis=(1, 2), keepdims=True)
    assert (errors["ranged"] <= 1e-3 * ranges).all()
    assert (errors["relative"] <= 1e-2 * FIELDS["relative"]).all()
    assert (read["fraction"][FIELDS["fraction"] == 0] == 0).all()
    assert ((read["fraction"] >= 0) & (read["fraction"] <= 1)).all()
    assert_within(FIELDS["wall"], read["wall"], 1e-3, layer_axis=1, keep_sum=True)
