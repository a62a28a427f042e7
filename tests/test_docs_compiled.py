"""The manual's C, C++ and Fortran is compiled and run as it is shown."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support import compilers, loopback
from support.bound import assert_within

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
FILE_NAME = re.compile(r"(?:/\*|//|!|#) (\w+\.\w+)(?: \*/)?\n")

# A block that names no file is a fragment, and runs among these variables.
HARNESSES = {
    "c": """
        #include <mpi.h>
        #include <tuckerstream.h>
        enum {{ nx = 4, ny = 4, nz = 4 }};
        tks_writer *w;
        double T[nz][ny][nx], time;
        int64_t shape[] = {{nz, ny, nx}}, global_shape[] = {{ny, nx}}, start[] = {{0, 0}};
        MPI_Comm comm;
        int main(void) {{
            MPI_Init(0, 0);
            comm = MPI_COMM_WORLD;
            {{ {} }}
            return MPI_Finalize() || *tks_last_error();
        }}
    """,
    "fortran": """
        program fragment
          use mpi
          use tuckerstream
          integer, parameter :: nx = 4, ny = 4, nx_global = 4, ny_global = 4
          integer, parameter :: i_first = 1, j_first = 1, comm = MPI_COMM_WORLD
          double precision :: T(0:nx + 1, 0:ny + 1) = 1, time = 0
          type(tks_writer) :: w
          integer :: ierr
          call MPI_Init(ierr)
          block\n{}\nend block
          call MPI_Finalize(ierr)
          if (len(tks_last_error()) > 0) stop 1
        end program
    """,
}
FRAGMENTS = [
    pytest.param(language, code, id=f"{page.name}-{language}")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8"))
    if language in HARNESSES and "tks_open" in code and not FILE_NAME.match(code)
]


@pytest.mark.fortran
def test_the_coupling_page_builds_and_runs(tmp_path):
    if not (shutil.which("cmake") and shutil.which("pkg-config")):
        pytest.skip("needs: apt-get install cmake pkg-config")
    script = "set -e\n"
    for language, code in BLOCK.findall((ROOT / "docs/coupling.md").read_text(encoding="utf-8")):
        if language == "sh":
            script += code.replace(" && ", "\n")  # `set -e` overlooks a failure before &&
        elif language != "python":
            (tmp_path / FILE_NAME.match(code)[1]).write_text(code)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    environment = os.environ | {"PATH": path}
    done = subprocess.run(
        ["sh", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "tuckerstream:" not in done.stderr, done.stderr

    step, j, i = np.ogrid[:20, :60, :80]
    for name, first in {"c": 1, "fortran": 1, "cpp": 0}.items():
        stored = ts.open(tmp_path / f"{name}.bp")["u"][:]
        original = np.sin(0.1 * (i + 2 * j + 3 * first + step)).astype(stored.dtype)
        assert_within(original, stored, 1e-3)
    probed = [float(word) for word in done.stdout.split()[-2:]]
    assert probed == pytest.approx([ts.open(tmp_path / "fortran.bp")["u"][-1, 10, 20]] * 2, 1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize(("language", "code"), FRAGMENTS)
def test_a_fragment_runs(language, code, tmp_path):
    source = tmp_path / ("fragment.c" if language == "c" else "fragment.f90")
    source.write_text(HARNESSES[language].format(code))
    program = compilers.build(source, tmp_path, mpi=True, flags=["-Wno-unused", "-Wno-error"])
    loopback.run([*compilers.mpiexec(1), program], cwd=tmp_path, check=True)
    assert not ts.open(next(tmp_path.glob("*.bp"))).damage
