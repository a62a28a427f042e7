"""Finds the archive that a path or a URL names, and the parts that it has."""

import os
import re
from contextlib import closing, suppress

from ..errors import PathNotFoundError
from . import layout, session_count
from .folder import Directory, Folder, NotAnArchiveError, reading
from .layout import PartId

_ATTRIBUTES_WITHIN = 1 << 16  # bytes of md.0: the first step's
_INSIDE_A_PACKAGE = re.compile(r"([^?]*\.(?:zip|tar))/([^?]+)(\?.*)?", re.IGNORECASE)


def open_folder(path: str) -> Folder:
    """A directory; a zip or tar file, which the path may go on into; or the URL of either."""
    if layout.is_url(path):
        return _open_url(path)
    file = root = os.path.realpath(path)
    while not os.path.lexists(file):
        file = os.path.dirname(file)
    if os.path.isfile(file):
        from .packed import unpack

        with reading(file):
            if packed := unpack(root, Directory(file), file, root[len(file) :]):
                return packed
    directory = Directory(root)
    list_archive(directory)
    directory.nbytes  # noqa: B018 - measured now, before a writer adds to it
    return directory


def _open_url(url: str) -> Folder:
    from .packed import unpack
    from .remote import RemoteFolder

    inside = _INSIDE_A_PACKAGE.fullmatch(url)
    file, inner = (inside[1] + (inside[3] or ""), inside[2]) if inside else (url, "")
    # Repositories offer downloads under any name, so only the usual one is taken for a directory.
    if not file.partition("?")[0].endswith(("/", ".bp")):
        outer = RemoteFolder(file)
        if outer.has_file() and (packed := unpack(url, outer, file, inner)):
            return packed
    return RemoteFolder(url)


def holds_an_archive(path: str) -> bool:
    """A guess for a path on this machine, which raises nothing."""
    with suppress(OSError):
        if not layout.is_url(path):
            folder = Directory(path) if os.path.isdir(path) else open_folder(path)
            return any(map(layout.marks_an_archive, folder.names() or ()))
    return False


def list_archive(folder: Folder) -> list[str] | None:
    """The folder's names. It must be an archive, the beginnings of one, or empty."""
    names = folder.names()
    if names and not any(map(layout.marks_an_archive, names)):
        from .scan import is_ours  # a writer seldom needs the reading side

        if not is_ours(folder, PartId(0, 0)):
            if _has_our_attribute(folder):
                raise layout.copied_through_adios2(folder.root)
            plain = ": it is plain ADIOS2 output" if "md.idx" in names else ""
            raise NotAnArchiveError(f"{folder.root} is not a tuckerstream archive{plain}")
    return names


def find_parts(folder: Folder) -> set[PartId]:
    """Empty if no writer got as far as starting a session.

    Without a list of names, these are only the sessions' first parts, which tell of the others.
    """
    sessions = session_count.read(folder)  # first: whatever it counts has made its part by then
    names = list_archive(folder)
    if names is None:
        return _ask_for_parts(folder, sessions)
    if layout.ERASING in names:
        return set()
    parts = layout.parts_among(names)
    if layout.SESSIONS in names and sessions > 1 + max(parts, default=PartId(-1, 0)).session:
        parts.add(PartId(sessions - 1, 0))  # whose loss is noticed when it is read
    return parts


def has_files(folder: Folder, part: PartId) -> bool:
    root = folder.root
    return folder.exists(part.commit_file(root)) or folder.exists(part.data_file(root))


def _ask_for_parts(folder: Folder, sessions: int) -> set[PartId]:
    from .scan import is_ours

    root = folder.root
    if not sessions and not is_ours(folder, PartId(0, 0)):
        raise PathNotFoundError(
            f"there is no archive at {root}. The URL must name the archive's directory, or a zip "
            "or tar file of it, and you must have the right to read that."
        )
    if folder.exists(os.path.join(root, layout.ERASING)):
        return set()
    sessions = max(sessions, 1)
    while has_files(folder, following := PartId(sessions, 0)):
        sessions += 1
        if not is_ours(folder, following):
            break  # some servers have an answer for any name
    return {PartId(session, 0) for session in range(sessions)}


def _has_our_attribute(folder: Folder) -> bool:
    with suppress(OSError), closing(folder.open(os.path.join(folder.root, "md.0"))) as file:
        return layout.FORMAT_ADVICE.encode() in file.read(0, min(file.size, _ATTRIBUTES_WITHIN))
    return False
