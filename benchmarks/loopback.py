"""A network namespace with nothing but loopback, for programs that listen on every interface."""

import functools
import os
import shutil
import subprocess

from .section import Unavailable

_SETUP = '"$0" link set lo up && ADIOS2_IP=127.0.0.1 CM_IP=127.0.0.1 exec "$@"'


@functools.cache
def _prefix() -> list[str] | None:
    search = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    unshare, ip = (shutil.which(tool, path=search) for tool in ("unshare", "ip"))
    if not (unshare and ip):
        return None
    prefix = [unshare, "-n" if os.geteuid() == 0 else "-rn", "/bin/sh", "-c", _SETUP, ip]
    works = subprocess.run([*prefix, "true"], capture_output=True, timeout=30).returncode == 0
    return prefix if works else None


def wrap(argv: list) -> list[str]:
    """The command line that runs `argv`, under the same process id, in a namespace of its own."""
    prefix = _prefix()
    if prefix is None:
        raise Unavailable("needs a network namespace: unshare (util-linux) and ip (iproute2)")
    return [*prefix, *map(os.fspath, argv)]
