"""An archive behind a URL, read through fsspec in as few requests as its layout allows."""

import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ..errors import Error, MissingDependencyError, StorageError
from ..tucker.optional import require
from . import layout
from .folder import Folder, OpenFile
from .lazy import lazy

# A request takes as long as many kilobytes do. So it asks for at least the first number, and for
# twice as much as the one before if it goes on where that ended, up to the second.
_LEAST_BYTES, _MOST_AHEAD = 1 << 12, 1 << 18
_KEPT_BYTES = 1 << 19  # of a file's latest answers
_WHOLE_BYTES = 1 << 28  # the largest file that is taken from a server that cannot send parts
_PAUSES = (0.1, 1.0)  # seconds before each further attempt, if a failure may pass
_SILENCE = 30.0  # seconds after which a server is given up
# A file's name goes before a query, which may hold a token, and before the rest of a chain of URLs.
_DIRECTORY_AND_REST = re.compile(r"(.*?://.*?)/*((?:\?|::(?![^[]*])).*)?", re.DOTALL)
_TOO_MANY_REQUESTS, _BEYOND_THE_END = 429, 416


class _Answer(NamedTuple):
    start: int
    data: bytes
    size: int  # of the whole file

    @property
    def stop(self) -> int:
        return self.start + len(self.data)


class _ForbiddenError(StorageError):
    """The server will not give this file, or will not say that there is none."""


class RemoteFolder(Folder):
    """Plain servers list no directory, so none is asked to: the archive's names can be foreseen."""

    def __init__(self, root: str) -> None:
        self._files: dict[str, _RemoteFile] = {}  # those that are known to exist
        super().__init__(root)

    @lazy
    def nbytes(self) -> int:
        """Of the files that opening the archive has met, and the BP5 files beside them."""
        homes = [os.path.dirname(p) for p in list(self._files) if p.endswith(f"/{layout.DATA}")]
        for home in homes:
            for name in layout.BP5_FILES:
                self.exists(os.path.join(home, name), anew=False)
        return sum(file.size for file in list(self._files.values()))

    def names(self) -> None:
        return None

    def exists(self, path: str, anew: bool = True) -> bool:
        try:
            if anew or path not in self._files:
                self._files[path] = _RemoteFile(self._url(path))
        except FileNotFoundError:
            return False
        except _ForbiddenError:
            if self._forbids_what_it_lacks:
                return False
            raise
        return True

    def has_file(self) -> bool:
        """Whether the root itself can be read as a file."""
        with suppress(_ForbiddenError):  # as a directory may be, though its files are not
            return self.exists(self.root)
        return False

    def open(self, path: str) -> "_RemoteFile":
        if not self.exists(path, anew=False):
            raise FileNotFoundError(path)
        return self._files[path]

    def read_whole(self, path: str) -> bytes:
        return self.open(path).take_whole()

    def forget(self) -> None:
        for file in list(self._files.values()):
            file.forget()

    @lazy
    def _forbids_what_it_lacks(self) -> bool:
        """As object stores do, unless one may list them."""
        try:
            _fetch(self._url(os.path.join(self.root, "tks.absent")), 0, 1)
        except (_ForbiddenError, FileNotFoundError) as error:
            return isinstance(error, _ForbiddenError)
        return False

    def _url(self, path: str) -> str:
        name = path.removeprefix(self.root).lstrip("/")
        parts = _DIRECTORY_AND_REST.fullmatch(self.root)
        return f"{parts[1]}/{name}{parts[2] or ''}" if name and parts else self.root


class _RemoteFile(OpenFile):
    def __init__(self, url: str) -> None:
        self._url = url
        # The latest first. Threads share the tuple, which is replaced and never changed.
        self._answers: tuple[_Answer, ...] = (_fetch(url, 0, _LEAST_BYTES),)
        self._ahead = _LEAST_BYTES
        self.size = self._answers[0].size

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_answers": ()}

    def read(self, offset: int, size: int) -> bytes:
        pieces, stop = [], offset + size
        while offset < stop:
            known = (answer for answer in self._answers if answer.start <= offset < answer.stop)
            answer = next(known, None) or self._ask(offset, stop)
            if answer.stop <= offset:
                break
            pieces.append(answer.data[offset - answer.start : stop - answer.start])
            offset += len(pieces[-1])
        return b"".join(pieces)

    def forget(self) -> None:
        self._answers = ()

    def take_whole(self) -> bytes:
        """From a single answer, which serves once: the file may be another by the next time."""
        answers, self._answers = self._answers, ()
        whole = (answer for answer in answers if len(answer.data) == answer.size)
        return (next(whole, None) or _fetch(self._url, 0, None)).data

    def _ask(self, start: int, stop: int) -> _Answer:
        goes_on = any(0 <= start - last.stop < self._ahead for last in self._answers[:1])
        self._ahead = min(2 * self._ahead, _MOST_AHEAD) if goes_on else _LEAST_BYTES
        answer = _fetch(self._url, start, max(stop, min(start + self._ahead, self.size)))
        kept, room = [], _KEPT_BYTES
        for each in (answer, *self._answers):
            if len(each.data) <= room or len(each.data) == each.size:
                kept.append(each)
                room -= len(each.data)
        self._answers = tuple(kept)
        return answer


def _fetch(url: str, start: int, stop: int | None) -> _Answer:
    """The bytes from `start` up to `stop` or the file's end. It may have others beside them."""
    fsspec = require("fsspec", "reading a URL", "remote")
    is_http = url.lower().startswith(("http://", "https://"))
    ask: Callable[..., _Answer] = _ask_server if is_http else _ask_store
    pauses = list(_PAUSES)
    while True:
        try:
            answer = ask(fsspec, url, start, stop)
            wanted = min(answer.size, stop or answer.size)
            if start < wanted and not answer.start <= start <= wanted <= answer.stop:
                raise ConnectionError(
                    f"the answer has bytes {answer.start} to {answer.stop}, where {start} to "
                    f"{wanted} were asked for"
                )
            return answer
        except (Error, FileNotFoundError, MemoryError):
            raise
        except Exception as error:  # each of fsspec's file systems has errors of its own
            if pauses and not isinstance(error, TimeoutError):
                time.sleep(pauses.pop(0))
                continue
            raise StorageError(
                f"cannot read {url}: {str(error).rstrip('.') or type(error).__name__}. "
                "Try again later, or download the archive."
            ) from error


def _ask_store(fsspec: Any, url: str, start: int, stop: int | None) -> _Answer:
    try:
        system, path = fsspec.url_to_fs(url)  # cached, and made anew in a forked process
    except ImportError as error:
        raise MissingDependencyError(f"reading {url} needs another library: {error}") from error
    except ValueError as error:
        raise StorageError(f"cannot read {url}: {error}") from error
    try:
        about = system.info(path)
        if about["type"] == "directory":
            raise FileNotFoundError(url)
        if stop is None:
            data = system.cat_file(path)
            return _Answer(0, data, len(data))
        stop = min(stop, about["size"])
        return _Answer(
            start, system.cat_file(path, start, stop) if start < stop else b"", about["size"]
        )
    except NotADirectoryError:
        raise FileNotFoundError(url) from None
    except PermissionError as error:
        raise _ForbiddenError(f"cannot read {url}: {error}") from error


def _ask_server(fsspec: Any, url: str, start: int, stop: int | None) -> _Answer:
    """fsspec hands on a body unchecked, so its status and headers are examined here."""
    aiohttp = require("aiohttp", "reading a URL", "remote")
    protocol = url.partition(":")[0].lower()
    timeout = aiohttp.ClientTimeout(sock_connect=_SILENCE, sock_read=_SILENCE)
    # Ranges of a body that the server has compressed would be of no use.
    client = {"timeout": timeout, "skip_auto_headers": ("Accept-Encoding",)}
    client |= fsspec.config.conf.get(protocol, {}).get("client_kwargs", {})
    system = fsspec.filesystem(protocol, client_kwargs=client)
    place: list[int] = []  # of a partial answer: its start, and the size of the file

    async def examine(response: Any) -> None:
        status, told = response.status, f"the server answers {response.status} {response.reason}"
        if status in (404, 410):
            raise FileNotFoundError(url)
        if status == _BEYOND_THE_END:
            raise EOFError
        if status >= 500 or status == _TOO_MANY_REQUESTS:
            raise ConnectionError(told)
        if status not in (200, 206):
            kind = _ForbiddenError if status == 403 else StorageError
            raise kind(f"cannot read {url}: {told}. Check the URL, and your right to read it.")
        if status == 206:
            span = re.match(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
            if span is None:
                raise ConnectionError("the server does not say which part of the file it sends")
            place.extend(map(int, span.groups()))
        elif stop is not None and (response.content_length or 0) > _WHOLE_BYTES:
            raise StorageError(
                f"cannot read {url}: it has {response.content_length:,} bytes, and the server "
                "sends only whole files. Use a server that answers range requests, or download "
                "the archive."
            )

    span = {} if stop is None else {"start": start, "end": stop}
    with suppress(EOFError):
        try:
            data = system.cat_file(url, raise_for_status=examine, **span)
        except aiohttp.ClientPayloadError as error:
            raise ConnectionError("the server's answer is cut short") from error
        except TimeoutError as error:
            raise TimeoutError("the server does not answer") from error
        return _Answer(place[0], data, place[1]) if place else _Answer(0, data, len(data))
    return _Answer(start, b"", start)
