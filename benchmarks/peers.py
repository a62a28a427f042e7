"""SZ3, ZFP, SPERR and TTHRESH behind one interface: an array and one setting in, bytes out.

Each library is imported when its class is made, so that a process pays only for the one it runs.
"""

import ctypes
import math
import subprocess
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np


class Peer:
    """A compressor with one knob. The variant "absolute" is its own bound on each cell."""

    distribution: str  # whose version decides whether cached knobs still hold
    variants: tuple[str, ...] = ("absolute",)
    max_axes = 4
    whole_octaves = False  # whether the knob acts only at powers of two
    bound_per_rms = 1.0  # a first guess at the knob that gives an RMS error of 1

    def __init__(self, variant: str) -> None:
        self.variant = variant

    def setting(self, x: np.ndarray, bound: float) -> float:
        """The library's own parameter for a knob that is in the units of `x`."""
        return bound

    def compress(self, x: np.ndarray, setting: float) -> bytes:
        raise NotImplementedError

    def decompress(self, payload: bytes, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        raise NotImplementedError

    def fold(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape that the library sees: no axes of length 1, and surplus leading axes merged."""
        axes = [n for n in shape if n > 1] or [1]
        merged = max(len(axes) - self.max_axes, 0) + 1
        return (math.prod(axes[:merged]), *axes[merged:])


class Sz3(Peer):
    distribution = "pysz"
    bound_per_rms = 4.0

    def __init__(self, variant: str) -> None:
        import pysz

        super().__init__(variant)
        self._pysz = pysz

    def compress(self, x, setting):
        config = self._pysz.szConfig()
        config.errorBoundMode = self._pysz.szErrorBoundMode.ABS
        config.absErrorBound = setting
        return self._pysz.sz.compress(x.reshape(self.fold(x.shape)), config)[0].tobytes()

    def decompress(self, payload, shape, dtype):
        stream = np.frombuffer(bytearray(payload), np.uint8)
        return self._pysz.sz.decompress(stream, dtype.type, self.fold(shape))[0].reshape(shape)


class Sz3OnLogarithm(Sz3):
    """A bound relative to each value. Signs and zeros go beside the payload, if there are any."""

    def __init__(self, variant: str) -> None:
        import zstandard

        super().__init__(variant)
        self._zstd = zstandard

    def setting(self, x, bound):
        return math.log1p(bound)

    def compress(self, x, setting):
        signs = b"" if x.min() > 0 else self._zstd.compress(np.sign(x).astype(np.int8).tobytes())
        least = np.abs(x[x != 0]).min() if x.any() else 1
        payload = super().compress(np.log(np.maximum(np.abs(x), least)), setting)
        return len(signs).to_bytes(4) + signs + payload

    def decompress(self, payload, shape, dtype):
        end = 4 + int.from_bytes(payload[:4])
        x = np.exp(super().decompress(payload[end:], shape, dtype))
        if signs := payload[4:end]:
            x *= np.frombuffer(self._zstd.decompress(signs), np.int8).reshape(shape)
        return x


class Zfp(Peer):
    distribution = "zfpy"
    whole_octaves = True
    bound_per_rms = 16.0

    def __init__(self, variant: str) -> None:
        import zfpy

        super().__init__(variant)
        self._zfpy = zfpy

    def compress(self, x, setting):
        return self._zfpy.compress_numpy(x.reshape(self.fold(x.shape)), tolerance=setting)

    def decompress(self, payload, shape, dtype):
        return self._zfpy.decompress_numpy(payload).reshape(shape)


class Sperr(Peer):
    """SPERR's C interface, from the library that hdf5plugin ships, so no HDF5 time is charged."""

    distribution = "hdf5plugin"
    variants = ("psnr", "absolute")
    max_axes = 3
    _LONGEST_CHUNK = 4096  # cells along an axis. A far longer, thin volume takes it many minutes

    def __init__(self, variant: str) -> None:
        import hdf5plugin

        super().__init__(variant)
        self.bound_per_rms = 2.0 if variant == "psnr" else 5.0
        self._mode = 2 if variant == "psnr" else 3
        self._lib = lib = ctypes.CDLL(hdf5plugin.get_config().registered_filters["sperr"])
        self._free = ctypes.CDLL(None).free
        size, out, out_size = c_size_t, POINTER(c_void_p), POINTER(c_size_t)
        source, quality = [c_void_p, c_int], [c_int, c_double]
        lib.sperr_comp_2d.argtypes = [*source, size, size, *quality, c_int, out, out_size]
        lib.sperr_comp_3d.argtypes = [*source, *[size] * 6, *quality, size, out, out_size]
        lib.sperr_decomp_2d.argtypes = [c_char_p, size, c_int, size, size, out]
        lib.sperr_decomp_3d.argtypes = [c_char_p, size, c_int, size, *[out_size] * 3, out]

    def setting(self, x, bound):
        if self.variant == "absolute":
            return bound
        return 20 * math.log10(max(float(np.ptp(x)) / bound, 1.001))

    def compress(self, x, setting):
        x, out, size = np.ascontiguousarray(x), c_void_p(), c_size_t()
        source, axes = (x.ctypes.data, x.itemsize == 4), self._axes(x.shape)
        if len(axes) == 2:  # 0: no header
            status = self._lib.sperr_comp_2d(*source, *axes, self._mode, setting, 0, out, size)
        else:  # on one thread
            chunk = [min(n, self._LONGEST_CHUNK) for n in axes]
            status = self._lib.sperr_comp_3d(
                *source, *axes, *chunk, self._mode, setting, 1, out, size
            )
        return self._take(status, out, size.value)

    def decompress(self, payload, shape, dtype):
        source, axes, out = (
            (payload, len(payload), dtype.itemsize == 4),
            self._axes(shape),
            c_void_p(),
        )
        if len(axes) == 2:
            status = self._lib.sperr_decomp_2d(*source, *axes, out)
        else:
            status = self._lib.sperr_decomp_3d(*source, 1, *(byref(c_size_t()) for _ in axes), out)
        values = self._take(status, out, math.prod(shape) * dtype.itemsize)
        return np.frombuffer(values, dtype).reshape(shape)

    def _axes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Fastest first, and at least two."""
        axes = self.fold(shape)[::-1]
        return axes if len(axes) > 1 else (*axes, 1)

    def _take(self, status: int, buffer: c_void_p, size: int) -> bytes:
        if status:
            raise RuntimeError(f"SPERR failed with status {status}")
        content = bytes((ctypes.c_char * size).from_address(buffer.value))
        self._free(buffer)
        return content


class Tthresh(Peer):
    """The program of Ballester-Ripoll, Lindstrom and Pajarola. The variant is its path."""

    max_axes = 32

    def compress(self, x, setting):
        with TemporaryDirectory() as folder:
            raw, packed = Path(folder, "raw"), Path(folder, "packed")
            x.tofile(raw)
            kind, axes = "float" if x.itemsize == 4 else "double", x.shape[::-1]  # fastest first
            self._run("-i", raw, "-t", kind, "-s", *axes, "-r", f"{setting:.15f}", "-c", packed)
            return packed.read_bytes()

    def decompress(self, payload, shape, dtype):
        with TemporaryDirectory() as folder:
            raw, packed = Path(folder, "raw"), Path(folder, "packed")
            packed.write_bytes(payload)
            self._run("-c", packed, "-o", raw)
            return np.fromfile(raw, dtype).reshape(shape)

    def _run(self, *arguments: object) -> None:
        subprocess.run([self.variant, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


STEPWISE = ("sz3", "zfp", "sperr")
OFFLINE = ("sz3-offline", "zfp-offline", "sperr-offline", "tthresh")  # given the finished array
NAMES = {"sz3": "SZ3", "zfp": "ZFP", "sperr": "SPERR", "tthresh": "TTHRESH"}
_TYPES = {"sz3": Sz3, "sz3-log": Sz3OnLogarithm, "zfp": Zfp, "sperr": Sperr, "tthresh": Tthresh}


WINDOW = 32  # steps that a method ending in "-window" is given at once, as anyone could buffer them


def peer_type(method: str) -> type[Peer]:
    return _TYPES[method.removesuffix("-offline").removesuffix("-window")]


def portions(method: str, steps: int) -> list[slice]:
    """The runs of steps that a peer is handed, one after the other."""
    length = steps if method in OFFLINE else WINDOW if method.endswith("-window") else 1
    return [slice(t, t + length) for t in range(0, steps, length)]


def peer_name(method: str) -> str:
    return NAMES[method.removesuffix("-offline")]
