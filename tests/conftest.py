"""Switches and reports for the whole suite."""

from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

from support import compilers

# Seeded, so that a run can be repeated; without deadlines, so that a busy machine fails nothing.
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("soak", settings.get_profile("quick"), max_examples=1000)


def pytest_addoption(parser):
    parser.addoption("--soak", action="store_true", help="also run the long tests")
    parser.addoption("--no-skips", action="store_true", help="fail if any test is skipped")


def pytest_configure(config):
    settings.load_profile("soak" if config.getoption("--soak") else "quick")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--soak"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("soak")])
        items[:] = [i for i in items if not i.get_closest_marker("soak")]


def pytest_runtest_setup(item):
    if item.get_closest_marker("fortran"):
        compilers.require("fortran")
    if item.get_closest_marker("mpi"):
        compilers.require_mpi()


def _skips(config):
    """How many tests were skipped, by reason."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    reports = reporter.stats.get("skipped", []) if reporter else []
    return Counter(report.longrepr[2].removeprefix("Skipped: ") for report in reports)


def pytest_sessionfinish(session):
    passed = session.exitstatus == pytest.ExitCode.OK
    if passed and session.config.getoption("--no-skips") and _skips(session.config):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    if skips := _skips(config):
        terminalreporter.section("skipped", yellow=True)
        for reason, count in skips.most_common():
            terminalreporter.line(f"{count:4}  {reason}")
        if config.getoption("--no-skips"):
            terminalreporter.line("Under --no-skips, these fail the run.", red=True)
