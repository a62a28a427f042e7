"""Every contender behind one interface: open a path, put each step, close, and read all back."""

import io
import math
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import baseline
from .datasets import Dataset
from .peers import PEERS, Peer

OURS = "tuckerstream"
OURS_THREADED = "tuckerstream-threads"
LABELS = {
    OURS: "tuckerstream",
    OURS_THREADED: "tuckerstream, threads=2",
    "sz3": "SZ3, per step",
    "zfp": "ZFP, per step",
    "sperr": "SPERR, per step",
    "paper": "The paper's algorithm",
    "sz3-offline": "SZ3, offline",
    "zfp-offline": "ZFP, offline",
    "sperr-offline": "SPERR, offline",
    "pyttb": "pyttb, offline",
}
IN_SITU = ("sz3", "zfp", "sperr", "paper")
OFFLINE = ("sz3-offline", "zfp-offline", "sperr-offline", "pyttb")

_LENGTH = struct.Struct("<Q")


@dataclass(frozen=True)
class Knobs:
    """What hindsight chose for a peer on one field, and the bytes and worst error that it gives.

    `settings` holds one number for each array that the peer is handed, in order.
    """

    variant: str
    layout: str
    settings: list[float]
    nbytes: int
    error: float


class Ours:
    """tuckerstream with default options, but for those that the field or the caller needs."""

    def __init__(self, data: Dataset, tolerance: float, **options: Any) -> None:
        import tuckerstream as ts

        self._writer_type, self._open = ts.Writer, ts.open
        field = {"missing": math.nan} if data.masked else {}
        field |= {"variable_axis": 0} if data.variables else {}
        self._options = {"tolerance": tolerance, "fields": {"u": field}, **options}

    def open(self, path: Path) -> None:
        self._path, self._writer = path, self._writer_type(path, **self._options)

    def put(self, step: np.ndarray) -> None:
        self._writer.put("u", step)
        self._writer.end_step()

    def close(self) -> int:
        self._writer.close()
        return directory_bytes(self._path)

    def read(self, path: Path, out: np.ndarray) -> None:
        with self._open(path) as archive:
            field = archive["u"]
            for t in range(len(out)):
                out[t] = field[t]


def directory_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


class _Records:
    """A peer's payloads in one file, synced at the end. The framing is not charged to the peer."""

    def __init__(self, data: Dataset, knobs: Knobs) -> None:
        self._data, self._knobs, self._settings = data, knobs, iter(knobs.settings)

    def open(self, path: Path) -> None:
        self._file, self._nbytes = path.open("xb"), 0

    def close(self) -> int:
        with self._file as file:
            file.flush()
            os.fsync(file.fileno())
        return self._nbytes

    def _write(self, payload: bytes) -> None:
        self._file.write(_LENGTH.pack(len(payload)) + payload)
        self._nbytes += len(payload)

    @staticmethod
    def _payloads(path: Path) -> Iterator[bytes]:
        with path.open("rb") as file:
            while header := file.read(_LENGTH.size):
                yield file.read(*_LENGTH.unpack(header))


class PerStep(_Records):
    """A peer as it is used in situ: each variable of each step on its own."""

    def __init__(self, data: Dataset, knobs: Knobs, peer: Peer) -> None:
        super().__init__(data, knobs)
        self._peer = peer

    def put(self, step: np.ndarray) -> None:
        for variable in step if self._data.variables else (step,):
            self._write(self._peer.compress(variable, next(self._settings)))

    def read(self, path: Path, out: np.ndarray) -> None:
        payloads = self._payloads(path)
        for step in self._data.split(out):
            for variable in step:
                variable[...] = self._peer.decompress(next(payloads), variable.shape, out.dtype)


class Offline(_Records):
    """A peer that sees each variable's finished array, with all of its steps."""

    def __init__(self, data: Dataset, knobs: Knobs, peer: Peer) -> None:
        super().__init__(data, knobs)
        self._peer, self._layout = peer, Layout(knobs.layout)

    def put_all(self, x: np.ndarray) -> None:
        for variable in self._data.split(x).swapaxes(0, 1):
            given, scales = self._layout.apply(variable)
            self._write(scales + self._peer.compress(given, next(self._settings)))

    def read(self, path: Path, out: np.ndarray) -> None:
        variables = self._data.split(out).swapaxes(0, 1)
        for variable, payload in zip(variables, self._payloads(path), strict=True):
            self._layout.restore(self._peer, payload, variable)


class Layout:
    """How a finished array, time first, is handed to a peer.

    A peer with too few axes merges the first two: "steps" puts step after step, and "planes" each
    plane's history after the last. With "scaled" in front, each step is first divided by its root
    mean square, so that the quietest step does not dictate the knob for all.
    """

    def __init__(self, name: str) -> None:
        self._scaled, self._planes = name.startswith("scaled"), name.endswith("planes")

    def apply(self, x: np.ndarray) -> tuple[np.ndarray, bytes]:
        """The contiguous array for the peer, and the scales that go in front of its payload."""
        if not self._scaled:
            return np.ascontiguousarray(self._view(x)), b""
        scales = step_sizes(x).astype(x.dtype)
        scales[scales == 0] = 1
        return np.ascontiguousarray(self._view((x.T / scales).T)), scales.tobytes()

    def restore(self, peer: Peer, payload: bytes, out: np.ndarray) -> None:
        view, start = self._view(out), len(out) * out.itemsize if self._scaled else 0
        view[...] = peer.decompress(payload[start:], view.shape, out.dtype)
        if self._scaled:
            np.multiply(out.T, np.frombuffer(payload, out.dtype, len(out)), out=out.T)

    def _view(self, x: np.ndarray) -> np.ndarray:
        return x.swapaxes(0, 1) if self._planes else x


def step_sizes(x: np.ndarray) -> np.ndarray:
    """The root mean square of each step."""
    norms = [np.linalg.norm(np.asarray(step, np.float64)) for step in x]
    return np.array(norms) / math.sqrt(x[0].size)


class TuckerPeer(Peer):
    """A Tucker model, stored as float32 numbers. The setting is the relative tolerance."""

    variants = ("relative",)
    max_axes = 32

    def setting(self, x, bound):
        return min(bound, 0.5)  # pyttb fails where no rank at all is needed

    def compress(self, x, setting):
        return self.pack(self.decompose(x, setting))

    def decompress(self, payload, shape, dtype):
        stream = io.BytesIO(payload)
        core, *factors = (np.load(stream).astype(np.float64) for _ in range(len(shape) + 1))
        return baseline.Model(core, factors).reconstruct().astype(dtype, copy=False)

    def decompose(self, x: np.ndarray, tolerance: float) -> baseline.Model:
        raise NotImplementedError

    @staticmethod
    def pack(model: baseline.Model) -> bytes:
        stream = io.BytesIO()
        for array in (model.core, *model.factors):
            np.save(stream, array.astype(np.float32))
        return stream.getvalue()


class Pyttb(TuckerPeer):
    distribution = "pyttb"

    def __init__(self, variant: str) -> None:
        import pyttb

        super().__init__(variant)
        self._pyttb = pyttb

    def decompose(self, x, tolerance):
        # The transpose is column-major with time last, as pyttb and the paper want it.
        tensor = self._pyttb.tensor(np.asarray(x, np.float64).T, copy=False)
        model = self._pyttb.hosvd(tensor, tolerance, verbosity=-1)
        return baseline.Model(model.core.data.T, model.factor_matrices[::-1])


class Paper(TuckerPeer):
    distribution = "numpy"

    def decompose(self, x, tolerance):
        start = first_batch(len(x))
        stream = baseline.Streaming(x[:start], tolerance)
        for step in x[start:]:
            stream.update(step)
        return stream.model()


def first_batch(steps: int) -> int:
    """The steps that the paper's algorithm starts from: a tenth, and at most the paper's 200."""
    return min(max(steps // 10, 1), 200)


class PaperInSitu(Offline):
    """The paper's algorithm fed step by step. What it writes reads back like an offline model."""

    def open(self, path: Path) -> None:
        super().open(path)
        self._batch: list[np.ndarray] = []
        self._streams: list[baseline.Streaming] = []

    def put(self, step: np.ndarray) -> None:
        variables = step if self._data.variables else step[None]
        if self._streams:
            for stream, variable in zip(self._streams, variables, strict=True):
                stream.update(variable)
            return
        self._batch.append(variables.copy())
        if len(self._batch) == first_batch(self._data.shape[0]):
            batches, self._batch = np.stack(self._batch, 1), []
            self._streams = list(map(baseline.Streaming, batches, self._settings))

    def close(self) -> int:
        for stream in self._streams:
            self._write(TuckerPeer.pack(stream.model()))
        return super().close()


def peer_type(method: str) -> type[Peer]:
    return {**PEERS, "paper": Paper, "pyttb": Pyttb}[method.removesuffix("-offline")]


def make(method: str, data: Dataset, tolerance: float, knobs: Knobs | None) -> Any:
    """Import a method's library, and return an object that is ready to open or to read."""
    if knobs is None:
        return Ours(data, tolerance, **({"threads": 2} if method == OURS_THREADED else {}))
    driver = PaperInSitu if method == "paper" else Offline if method in OFFLINE else PerStep
    return driver(data, knobs, peer_type(method)(knobs.variant))
