"""Running the compiled hosts in tests/abi/programs, and checking the field that they all write."""

import contextlib
import signal
import subprocess

import numpy as np

import tuckerstream as ts

from .bound import assert_within

TIMEOUT = 120


def field(steps=6):
    """As `fill` in field.h."""
    step, j, i = np.ogrid[:steps, :24, :40]
    return 16 / (16 + i + 2 * j + 3 * step)


def assert_stored(path, name="T"):
    """The archive is whole, and holds the six steps of `field` and no others."""
    with ts.open(path) as archive:
        assert not archive.damage
        assert archive[name].times.tolist() == [0, 0.5, 1, 1.5, 2, 2.5]
        assert_within(field(), archive[name][:], 1e-4)


def run(*command, status=0, **variables):
    """Run a program as under `env -i`, but for `variables`."""
    done = subprocess.run(
        command,
        env={name: str(value) for name, value in variables.items()},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        timeout=TIMEOUT,
    )
    assert done.returncode == status, f"ended with {done.returncode}:\n{done.stderr[-4000:]}"
    return done


def _heed_ctrl_c():
    """A shell ignores SIGINT in what it starts in the background, and children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextlib.contextmanager
def paused(*command):
    """A host that has flushed, and goes on once its stdin is closed."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env={}, text=True, preexec_fn=_heed_ctrl_c, **pipes) as process:
        try:
            assert process.stdout.readline() == "flushed\n"
            yield process
            process.communicate(timeout=TIMEOUT)
        finally:
            process.kill()
