"""The manual's campaign runs as it is shown, and leaves what it says."""

import os
import re
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np

import tuckerstream as ts

PAGE = Path(__file__).parents[1] / "docs" / "campaign.md"


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```$", PAGE.read_text("utf-8"), re.S | re.M)


def test_from_the_sample_to_the_shared_file(tmp_path):
    (tmp_path / "solver.py").write_text(*blocks("python"))
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    command = ["bash", "-ec", "".join(blocks("sh"))]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"^u +40 of 120 ", done.stdout, re.M)  # the steps that verify has compared

    with ts.open(tmp_path / "run.bp") as run:
        assert run.times.tolist() == list(range(1, 201))
        stored = run["u"][:]
    z, x = np.linspace(0.05, 1, 48) ** 2, np.linspace(0, 6, 96)
    true = z[:, None] * np.sin(np.add.outer(9 * z, x**2) - np.arange(1, 201)[:, None, None] / 3)
    assert (np.linalg.norm(stored - true, axis=2) <= 1e-3 * np.linalg.norm(true, axis=2)).all()
    with netCDF4.Dataset(tmp_path / "wall.nc") as wall:
        np.testing.assert_array_equal(wall["u"][:], stored[150:, :16])
    assert (tmp_path / "run.h5").stat().st_size < stored.nbytes / 10
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
