import pytest

from support.commands import command
from support.paraview import ParaView


def _started(ranks):
    paraview = ParaView(ranks)
    try:
        paraview("load", command("config", "--paraview-plugin").out.strip())
        yield paraview
    finally:
        paraview.kill()


def _borrowed(paraview):
    yield paraview
    paraview("close_all")
    assert not (messages := paraview("messages")), messages


@pytest.fixture(scope="session")
def one_rank():
    yield from _started(1)


@pytest.fixture(scope="module")
def two_ranks():
    """For one module alone, as the second rank spins while it waits."""
    yield from _started(2)


@pytest.fixture
def paraview(one_rank):
    yield from _borrowed(one_rank)


@pytest.fixture
def parallel(two_ranks):
    yield from _borrowed(two_ranks)


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
