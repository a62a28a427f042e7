"""Run the command line in this process."""

import io
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

from tuckerstream.cli import main


class Result(NamedTuple):
    code: int
    out: str
    err: str


def command(*words, code=0):
    """Run `tuckerstream WORDS...`, and check its exit code."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        result = Result(main([str(word) for word in words]), out.getvalue(), err.getvalue())
    assert result.code == code, result
    return result


def refusal(*words):
    """The message for a user's mistake."""
    return command(*words, code=2).err
