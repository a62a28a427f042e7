"""A progress bar on stderr. In a job's log it is a plain line every half minute."""

import sys
import time
from typing import Self

from .common import format_bytes

_LOG_SECONDS = 30.0


class Progress:
    """Counts a `unit`, or with `in_bytes` the bytes alone. `total` is None where it is unknown."""

    def __init__(
        self, total: int | None, *, quiet: bool = False, in_bytes: bool = False, unit: str = "step"
    ) -> None:
        from tqdm import tqdm

        self._total, self._in_bytes, self._unit = total, in_bytes, unit
        self._count = self._bytes = 0
        self._logs = not quiet and not sys.stderr.isatty()
        self._logged = time.monotonic()
        self._bar = tqdm(
            total=total,
            unit="B" if in_bytes else f" {unit}s",
            unit_scale=in_bytes,
            leave=False,
            dynamic_ncols=True,
            disable=quiet or self._logs,
        )

    def advance(self, nbytes: int = 0) -> None:
        """One more step, which held so many bytes."""
        self._count += 1
        self._bytes += nbytes
        if self._bytes and not self._in_bytes:
            self._bar.set_postfix_str(format_bytes(self._bytes), refresh=False)
        self._bar.update(nbytes if self._in_bytes else 1)
        if self._logs and time.monotonic() - self._logged >= _LOG_SECONDS:
            self._logged = time.monotonic()
            print(f"tuckerstream: {self._summary()}", file=sys.stderr, flush=True)

    def _summary(self) -> str:
        done = format_bytes(self._bytes)
        if self._in_bytes:
            return f"{done} of {format_bytes(self._total)}" if self._total else done
        count = f"{self._unit} {self._count}{f' of {self._total}' if self._total else ''}"
        return f"{count}, {done}" if self._bytes else count

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.close()
