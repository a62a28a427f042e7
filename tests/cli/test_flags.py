"""The commands' flags are promised for good: they may be added here, but never taken away."""

import re

import pytest

from support.commands import command
from tuckerstream.cli import compress, stage
from tuckerstream.cli.writer_flags import writer_options

INPUT = "--var --quiet --time-axis --shape --dtype --order"
BOUNDS = """--tolerance --abs-tolerance --max-error --max-error-of-range --max-error-of-value
    --keep-range --keep-zeros --keep-sum --effort"""
OF_FIELDS = f"{BOUNDS} --variable-axis --layer-axis --exact --missing --compress-complex --codec"
WRITER = f"""{OF_FIELDS} --mode --resume-step --resume-time --flush-seconds --flush-every
    --memory-limit --threads --writers --overwrite"""
FLAGS = {
    "demo": "--keep",
    "advise": f"""{INPUT} {OF_FIELDS} --memory-limit --overwrite --gradient-error --quota
        --total-steps --output --json""",
    "compress": f"{INPUT} {WRITER}",
    "decompress": """--var --steps --box --format --factors --virtual --overwrite --quiet
        --keep-compressed --level""",
    "copy": f"{BOUNDS} --var --steps --box --overwrite --quiet",
    "info": "--json",
    "verify": f"{INPUT} --against",
    "plot": f"{INPUT} --against --output --step --box --overwrite",
    "stage": f"{WRITER} --engine --var --time-var --timeout --quiet",
    "config": """--cflags --libs --fortran-source --cmake-dir --pkgconfig-dir --plugin-dir
        --hdf5-plugin-dir --paraview-plugin --build-plugin""",
}


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_has_its_promised_flags_and_no_others(name):
    listed = re.findall(r"^  (?:-\w[^,\n]*, )?(--[a-z0-9-]+)", command(name, "--help").out, re.M)
    assert set(listed) == {"--help", *FLAGS[name].split()}


ALL = {"keep_zeros": "true", "fields": {}}
OF_T = {"fields": {"T": {"keep_zeros": "true"}}}


@pytest.fixture
def parse(monkeypatch, tmp_path):
    """The arguments that a command line gives its command, among a few files."""
    monkeypatch.chdir(tmp_path)
    for name in ("a.nc", "b.nc", "raw"):
        (tmp_path / name).touch()
    for name in ("T", "c.zarr"):
        (tmp_path / name).mkdir()
    seen = []
    for module in (compress, stage):
        monkeypatch.setattr(module, "run", lambda args: seen.append(args) or 0)

    def parse(line):
        command(*line.split())
        return seen.pop()

    return parse


@pytest.mark.parametrize(
    ("line", "inputs", "options"),
    [
        ("a.nc run.bp --keep-zeros", "a.nc", ALL),
        ("--keep-zeros a.nc run.bp", "a.nc", ALL),
        ("--keep-zeros absent.nc run.bp", "absent.nc", ALL),
        ("--keep-zeros a.nc b.nc run.bp", "a.nc b.nc", ALL),
        ("--keep-zeros raw b.nc run.bp", "raw b.nc", ALL),
        ("--keep-zeros *.nc c.zarr run.bp", "*.nc c.zarr", ALL),
        ("a.nc -q --keep-zeros c.zarr run.bp", "a.nc c.zarr", ALL),
        ("a.nc b.nc --keep-zeros run.bp", "a.nc b.nc", ALL),
        ("--keep-zeros true a.nc run.bp", "a.nc", ALL),
        ("--keep-zeros T a.nc run.bp", "a.nc", OF_T),
        ("a.nc run.bp --keep-zeros T", "a.nc", OF_T),
        ("a.nc run.bp --exact raw", "a.nc", {"fields": {"raw": {"exact": "true"}}}),
        ("--exact a.nc run.bp", "a.nc", {"exact": "true", "fields": {}}),
        ("--keep-zeros T --keep-range a.nc run.bp", "a.nc", OF_T | {"keep_range": "true"}),
        ("--keep-range a.nc --keep-zeros T run.bp", "a.nc", OF_T | {"keep_range": "true"}),
        (
            "--keep-zeros a.nc --keep-zeros T=false run.bp",
            "a.nc",
            {"keep_zeros": "true", "fields": {"T": {"keep_zeros": "false"}}},
        ),
    ],
)
def test_a_switch_takes_a_field_but_never_a_path(parse, line, inputs, options):
    args = parse(f"compress {line}")
    assert (args.inputs, args.archive, writer_options(args)) == (inputs.split(), "run.bp", options)


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("--keep-zeros output run", ALL),
        ("output --keep-zeros run", ALL),
        ("--keep-zeros T output run", OF_T),
        ("--var p --keep-zeros T --keep-range output run", OF_T | {"keep_range": "true"}),
    ],
)
def test_a_switch_does_not_take_the_name_of_a_stream(parse, line, options):
    args = parse(f"stage {line}")
    assert (args.stream, args.archive, writer_options(args)) == ("output", "run", options)
