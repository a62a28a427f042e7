"""Keeps the provisional segments, so that a flush writes only those that are new."""

import os
import weakref
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from . import durable
from .encoding import JournalState
from .frames import FrameLog
from .layout import PartId
from .records import Kind, SegmentRecord

_SLACK_BYTES = 1 << 18  # superseded segments that are not worth a new file


class Journal:
    """Appends to one file. Once most of that is superseded, the rest moves to a new one.

    A segment is recognised by its identity: comparing bytes would cost as much as writing them.
    """

    def __init__(self, root: str, part: PartId, parts: int) -> None:
        self._root, self._part, self._parts = root, part, parts
        self._generation = 0
        self._retired: list[str] = []
        # By a segment's `id`: the segment, its sequence number and its bytes.
        self._written: dict[int, tuple[weakref.ref[SegmentRecord], int, int]] = {}
        self.log: FrameLog | None = None

    def hold(self, segments: Sequence[SegmentRecord]) -> JournalState | None:
        """Makes these durable. The commit that follows puts them in place of the earlier ones."""
        kept = {}
        for segment in segments:
            entry = self._written.get(id(segment))
            if entry is not None and entry[0]() is segment:
                kept[id(segment)] = entry
        kept_bytes = sum(size for _, _, size in kept.values())
        if self.log and (not segments or self.log.size > 2 * kept_bytes + _SLACK_BYTES):
            self._retired.append(self._path())
            self._generation += 1
            self.log, kept = None, {}
        self._written = kept
        if not segments:
            return None
        if self.log is None:
            self.log = FrameLog(self._part, self._parts)
            self.log.add(Kind.JOURNAL, b"")  # so that no mask has the number 0, which means none
        log = self.log
        for segment in segments:
            if id(segment) not in kept:
                before = log.size
                sequence = log.add_segment(segment)
                kept[id(segment)] = weakref.ref(segment), sequence, log.size - before
        if log.size > (offset := log.taken):
            durable.write(self._path(), log.take(), offset)
            if not offset:
                durable.sync(self._root)
        current = np.zeros(log.records, bool)
        current[[sequence for _, sequence, _ in kept.values()]] = True
        return JournalState(self._generation, log.chain, current)

    def tidy(self) -> None:
        """Removes the files that the latest commit does without."""
        while self._retired:
            with suppress(FileNotFoundError):
                os.unlink(self._retired.pop())

    def _path(self) -> str:
        return self._part.journal_file(self._root, self._generation)
