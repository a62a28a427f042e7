import functools
from pathlib import Path

import pytest

from support import compilers


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    """Builds a file of programs/, once for each set of flags."""

    @functools.cache
    def build(name, *flags, **options):
        source = Path(__file__).parent / "programs" / name
        directory = tmp_path_factory.mktemp("program")
        return compilers.build(source, directory, flags=["-pthread", *flags], **options)

    return build


@pytest.fixture(autouse=True)
def _in_own_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
