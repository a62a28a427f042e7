"""The worker process: the only code that loads ADIOS2.

It is run as a script, and imports neither NumPy nor this package, so that it starts fast and stays
small. Its three standard streams are one socket to its parent. It answers each request with a zero
byte; anything else that it or ADIOS2 prints explains the exit that follows.

    worker_main.py LIBRARY PARENT write DIRECTORY
    worker_main.py LIBRARY PARENT check DIRECTORY
"""

import ctypes
import os
import select
import sys
from ctypes import byref, c_float, c_int, c_size_t, c_void_p

ATTRIBUTE, STEP, CLOSE = b"A", b"S", b"C"  # each is followed by a length in 8 bytes, and a body
VARIABLE = b"records"

_STRING, _UINT8 = 0, 9  # adios2_type
_WRITE, _DEFERRED, _SYNC, _RANDOM_ACCESS = 1, 4, 5, 6  # adios2_mode
_ONE = c_size_t(1)
_PROFILE = "profiling.json"  # ADIOS2 writes it at close, and fails obscurely if the disk is full


class Adios:
    """ADIOS2's C interface. A failure ends the process at once: the destructors would abort."""

    def __init__(self, library: str, parameters: bytes) -> None:
        self._library = ctypes.CDLL(library)
        self.io = self.make("declare_io", self.make("init_serial"), b"tuckerstream")
        self.call("set_engine", self.io, b"BP5")
        self.call("set_parameters", self.io, parameters)

    def call(self, name: str, *arguments: object) -> None:
        if self._library["adios2_" + name](*arguments):
            fail(f"adios2_{name} failed")

    def make(self, name: str, *arguments: object) -> c_void_p:
        function = self._library["adios2_" + name]
        function.restype = c_void_p
        handle = c_void_p(function(*arguments))
        if not handle:
            fail(f"adios2_{name} failed")
        return handle


def fail(message: str) -> None:
    os.write(2, message.encode() + b"\n")
    os._exit(1)


def receive(size: int, parent: int) -> bytearray:
    """The next `size` bytes. Raises EOFError once the parent has hung up or died."""
    data = bytearray(size)
    rest = memoryview(data)
    while rest:
        # A process forked from the parent keeps the socket open, so its end is not enough.
        while not select.select([0], [], [], 0.25)[0]:
            if os.getppid() != parent:
                raise EOFError
        count = os.readv(0, [rest])
        if not count:
            raise EOFError
        rest = rest[count:]
    return data


def write(library: str, parent: int, staging: str) -> None:
    """Writes one BP5 step per request.

    ADIOS2 empties the directory that it opens. So it gets an empty one, from which the parent moves
    the open files one level up after the first step.
    """
    adios = Adios(library, b"StripeSize=1,StatsLevel=0,AsyncOpen=false,BufferChunkSize=1048576")
    os.chdir(staging)
    engine = adios.make("open", adios.io, b".", _WRITE)
    zero = byref(c_size_t(0))
    one = byref(_ONE)
    variable = adios.make("define_variable", adios.io, VARIABLE, _UINT8, _ONE, one, zero, one, 0)
    os.chdir("..")
    try:
        while (head := receive(9, parent))[:1] != CLOSE:
            body = receive(int.from_bytes(head[1:], "little"), parent)
            if head[:1] == ATTRIBUTE:
                name, value = bytes(body).split(b"\0")
                adios.make("define_attribute", adios.io, name, _STRING, value)
            else:
                size = byref(c_size_t(len(body)))
                adios.call("set_shape", variable, _ONE, size)
                adios.call("set_selection", variable, _ONE, zero, size)
                adios.call("begin_step", engine, 0, c_float(-1), byref(c_int()))
                data = byref(ctypes.c_char.from_buffer(body))
                adios.call("put", engine, variable, data, _DEFERRED)
                adios.call("end_step", engine)
                del data
            del body
            os.write(1, b"\0")
    except (EOFError, ConnectionError):
        pass  # close all the same: ADIOS2's streaming readers would wait for this writer for ever
    try:  # noqa: SIM105, since importing contextlib would slow the start
        os.symlink(os.devnull, _PROFILE)
    except OSError:
        pass
    adios.call("close", engine)
    if os.path.lexists(_PROFILE):
        os.unlink(_PROFILE)


def check(library: str, directory: str) -> None:
    """Has ADIOS2 read every step, and compares the result with data.0, which our reader scans."""
    adios = Adios(library, b"OpenTimeoutSecs=1,Threads=1")
    os.chdir(directory)
    engine = adios.make("open", adios.io, b".", _RANDOM_ACCESS)
    adios.make("inquire_attribute", adios.io, b"format")
    variable = adios.make("inquire_variable", adios.io, VARIABLE)
    steps, size = c_size_t(), c_size_t()
    adios.call("variable_steps", byref(steps), variable)
    with open("data.0", "rb") as file:
        for step in range(steps.value):
            adios.call("set_step_selection", variable, c_size_t(step), _ONE)
            adios.call("variable_shape", byref(size), variable)
            if file.tell() + size.value > os.fstat(file.fileno()).st_size:
                fail(f"its step {step} ends beyond data.0")  # ADIOS2 would wait for the rest
            adios.call("set_selection", variable, _ONE, byref(c_size_t(0)), byref(size))
            data = ctypes.create_string_buffer(size.value)
            adios.call("get", engine, variable, data, _SYNC)
            if data.raw != file.read(size.value):
                fail(f"its step {step} differs from data.0")
            os.write(1, b"%d\0" % file.tell())
    os.write(1, b"end")


if __name__ == "__main__":
    try:
        if sys.argv[3] == "write":
            write(sys.argv[1], int(sys.argv[2]), sys.argv[4])
        else:
            check(sys.argv[1], sys.argv[4])
        os.write(1, b"\0")
    except OSError as error:
        fail(str(error))
    os._exit(0)
