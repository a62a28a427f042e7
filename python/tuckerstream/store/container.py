"""Has stock ADIOS2 read a part, where a hang or a crash on damaged metadata can do no harm."""

from .worker import Worker, WorkerError

TIMEOUT = 20.0  # seconds without progress


def check_container(directory: str, data_bytes: int) -> str | None:
    """What is wrong, if ADIOS2 does not return at least the first `data_bytes` of data.0."""
    worker = Worker("check", directory, TIMEOUT)
    reached = 0
    try:
        while not (answer := worker.reply()).endswith(b"end"):
            reached = int(answer.split()[-1])  # after any warnings
        cause = None if reached >= data_bytes else f"it finds {reached} of {data_bytes} bytes"
    except WorkerError as error:
        cause = str(error)
    finally:
        worker.stop(patience=0)
    return (
        cause
        and f"ADIOS2 cannot read {directory}, though tuckerstream does not need it to: {cause}"
    )
