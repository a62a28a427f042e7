"""What ADIOS2 prints in the receiver, which is the only sign of a solver that SST cannot serve."""

import contextlib
import os
import re
import sys

_FOLLOW_FILE = "give it the BP5 engine, and follow its file with `stage --engine BP5`"
_MISMATCH = "version mismatch between stream participants"
_TRANSPORT = re.compile(r"The writer is using the (\S+) DataPlane .* failed to load")
_REMEMBERED = 1000  # characters, which is more than either message has


class Complaints:
    """A pipe for the receivers' stderr. What comes through it is passed on to ours."""

    def __init__(self) -> None:
        self._outlet, self.inlet = os.pipe()
        os.set_blocking(self._outlet, False)
        self._recent = ""

    def hopeless(self) -> str | None:
        """Why no further attempt can succeed, and the remedy, if ADIOS2 has just said so."""
        text = self._recent + self._pass_on()
        self._recent = text[-_REMEMBERED:]
        if _MISMATCH in text:
            return (
                "the solver's ADIOS2 speaks another version of SST, as 2.10 and earlier do. It is "
                "still waiting: end it, and build it with ADIOS2 2.11 or 2.12; "
                f"or {_FOLLOW_FILE}"
            )
        if transport := _TRANSPORT.search(text):
            return (
                f"the solver sends with DataTransport={transport[1].upper()}, which our ADIOS2 "
                "lacks. It is still waiting: end it, and set DataTransport to WAN among its SST "
                f"parameters; or {_FOLLOW_FILE}"
            )
        return None

    def close(self) -> None:
        self._pass_on()
        os.close(self._outlet)
        os.close(self.inlet)

    def _pass_on(self) -> str:
        text = ""
        with contextlib.suppress(BlockingIOError):
            while True:
                text += os.read(self._outlet, 1 << 16).decode(errors="replace")
        if text:
            with contextlib.suppress(OSError):  # our terminal has hung up
                print(text.removesuffix("\n"), file=sys.stderr)
        return text
