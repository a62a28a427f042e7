"""MPI jobs of the compiled host rank.c, under Open MPI, on simulated nodes."""

import json
import math
import os
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .programs import build, output, require
from .section import TOLERANCE, Unavailable
from .trials import DEFAULT, load_package

_HERE = Path(__file__).parent
_NAMESPACES = ["--net", "--uts", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]


def _open_mpi(program: str) -> str:
    """Debian keeps several MPIs side by side."""
    return shutil.which(f"{program}.openmpi") or program


def _unshare() -> list[str]:
    return ["unshare", *_NAMESPACES, *([] if os.geteuid() == 0 else ["--map-root-user"])]


def build_host(directory: Path, python: Path | None = None) -> Path:
    require(_open_mpi("mpicc"), _open_mpi("mpiexec"), "unshare", "nsenter")
    if "HYDRA" in output(_open_mpi("mpiexec"), "--version"):
        raise Unavailable("needs Open MPI")
    trial = [*_unshare(), "/bin/sh", _HERE / "nodes.sh", "2", "true"]
    if reason := subprocess.run(trial, capture_output=True, text=True).stderr:
        raise Unavailable(f"needs namespaces of its own: {reason.strip()}")
    return build(_HERE / "rank.c", directory, python, _open_mpi("mpicc"))


@dataclass(frozen=True)
class Job:
    """The float32 steps `x`, split evenly among a grid of ranks, and put as `fields` fields."""

    host: Path
    x: np.ndarray
    grid: tuple[int, ...]
    archive: Path
    nodes: int = 1
    fields: int = 1

    @property
    def ranks(self) -> int:
        return math.prod(self.grid)

    def command(
        self, options: str = "mode=overwrite", first: int = 0, before: Sequence[object] = ()
    ) -> list[str]:
        """Writes the ranks' input, and returns the command. `before` goes in front of the host."""
        axes = [(n, cells // n) for n, cells in zip(self.grid, self.x.shape[1:], strict=True)]
        pairs = [number for pair in axes for number in pair]
        order = [*range(1, len(pairs), 2), *range(0, len(pairs) + 1, 2)]  # ranks, step, cells
        blocks = self.archive.with_suffix(".blocks")
        np.ascontiguousarray(self.x.reshape(-1, *pairs).transpose(order), np.float32).tofile(blocks)

        hosts = ",".join(f"node{n}:{self.ranks // self.nodes}" for n in range(self.nodes))
        command = [
            *(*_unshare(), "/bin/sh", _HERE / "nodes.sh", self.nodes),
            *(_open_mpi("mpiexec"), "--allow-run-as-root", "--host", hosts, "-n", self.ranks),
            *("--bind-to", "none", "--mca", "mpi_yield_when_idle", 1),  # ranks outnumber cores
            *before,
            *(self.host, self.archive, f"tolerance={TOLERANCE},{options}", blocks),
            *(len(self.x), first, self.fields, *pairs),
        ]
        return [str(word) for word in command]

    def run(
        self, options: str = "mode=overwrite", first: int = 0, before: Sequence[object] = ()
    ) -> list[dict]:
        """What each rank reports, once the archive has been checked."""
        lines = output(*self.command(options, first, before), stdin=subprocess.DEVNULL).splitlines()
        with load_package().open(self.archive) as archive:
            for field in range(self.fields):
                DEFAULT.check(self.x, archive[f"u{field}"])
        reports = (json.loads(line) for line in lines if line.startswith("{"))
        return sorted(reports, key=lambda report: report["rank"])
