"""What is remembered of a field from one window to the next, and for how long it is trusted."""

from typing import NamedTuple

from ..codec.choice import Choice
from ..codec.tiled.encoder import Learnt

CHANGE = 1.5  # by this factor in how busy it is, a field is no longer the one that was measured
_TRUSTED_CELLS = 1 << 28  # nor after so many, for which choosing again takes 1% of the time


class History(NamedTuple):
    choice: Choice | None = None
    busy: float | None = None  # the latest step's when the choice was made, if this stream made it
    cells: int = 0  # since then
    windows: int = 0  # that have begun since then
    learnt: Learnt | None = None  # the tiles' latest factors

    @property
    def may_have_settled(self) -> bool:
        """Whether to try tracking again, as is done ever more rarely where whole axes do best."""
        is_whole = bool(self.choice and self.choice.best.forecast)
        return is_whole and not self.windows & (self.windows - 1)

    def choice_for(self, busy: float) -> Choice | None:
        """None if the encoders should be tried again."""
        is_alike = self.busy is None or self.busy / CHANGE <= busy <= self.busy * CHANGE
        return self.choice if is_alike and self.cells < _TRUSTED_CELLS else None


class SharedChoice:
    """One choice for all the short-lived streams that hold a field's patches.

    The first stream that finds `choice` empty makes it. The others take it, in later windows too.
    """

    def __init__(self) -> None:
        self.choice: Choice | None = None
        self._history = History()

    def begin_window(self, busy: float, cells: int) -> None:
        """Forget the choice if the field has changed. Any one measure of `busy` will do."""
        self.choice = self._history._replace(choice=self.choice).choice_for(busy)
        history = self._history if self.choice else History(busy=busy)
        self._history = history._replace(cells=history.cells + cells)
