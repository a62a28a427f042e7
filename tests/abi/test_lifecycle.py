"""However a compiled host treats its writers, it runs on and the finished steps are stored."""

import signal
import time

import psutil
import pytest

import tuckerstream as ts
from support.hosts import assert_stored, paused, run
from tuckerstream import installation


@pytest.fixture
def host(program):
    return program("lifecycle.c")


@pytest.mark.parametrize(
    "scenario", ["plain", "reopen", "thread_per_step", "change_directory", "ignore_children"]
)
def test_an_orderly_host_stores_its_steps_in_silence(host, scenario):
    done = run(host, scenario)
    assert (done.stdout, done.stderr) == ("", "")
    assert_stored("a.bp")


@pytest.mark.parametrize("scenario", ["two_writers", "two_threads"])
def test_two_writers_work_at_once(host, scenario):
    run(host, scenario)
    assert_stored("a.bp")
    assert_stored("b.bp")


@pytest.mark.parametrize("scenario", ["never_close", "exit_from_thread", "close_in_exit_handler"])
def test_a_normal_exit_stores_the_ended_steps(host, scenario):
    assert run(host, scenario).stderr == ""
    assert_stored("a.bp")


@pytest.mark.parametrize("scenario", ["fork_child", "closed_streams", "exit_from_signal_handler"])
def test_an_unusual_host_neither_hangs_nor_loses_steps(host, scenario):
    run(host, scenario)
    assert_stored("a.bp")


def test_the_library_works_as_a_local_plugin_that_is_unloaded(program):
    run(program("plugin.c", "-ldl", link=False), installation.library().parent)
    assert_stored("a.bp")


def test_a_host_under_the_address_sanitizer_runs(program):
    run(program("lifecycle.c", "-fsanitize=address"), "plain", ASAN_OPTIONS="detect_leaks=0")
    assert_stored("a.bp")


def test_options_are_read_from_the_environment_at_each_open(host):
    run(host, "options_from_setenv")
    tolerances = [ts.open(f"{name}.bp")["T"].tolerance for name in "abc"]
    assert tolerances == [1e-4, 1e-7, 1e-4]


def test_a_dead_worker_is_an_error_and_the_solver_lives(host):
    with paused(host, "outlive_worker") as solver:
        (worker,) = psutil.Process(solver.pid).children()
        worker.kill()
        _wait_until_ended(worker)
    assert solver.returncode == 0
    assert_stored("a.bp")


def test_a_failure_in_the_background_surfaces_at_the_next_call_and_at_close(host):
    stderr = run(host, "fail_in_background").stderr
    assert "tks_end_step: " in stderr and "tks_close: " in stderr
    assert_stored("a.bp")


@pytest.mark.parametrize("signal_number", [None, signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_solver(program, signal_number):
    with paused(program("state.c"), "linger") as solver:
        children = psutil.Process(solver.pid).children(recursive=True)
        if signal_number:
            solver.send_signal(signal_number)
    assert children and solver.returncode == -(signal_number or 0)
    for child in children:
        _wait_until_ended(child)
    assert_stored("a.bp")


def _wait_until_ended(process):
    """A zombie has ended: not every container has an init that collects them."""
    for _ in range(1000):
        try:
            if process.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.02)
    pytest.fail(f"{process} still runs")
