"""The commands' flags are promised for good: they may be added here, but never taken away."""

import re

import pytest

from support.commands import command

INPUT = "--var --quiet --time-axis --shape --dtype --order"
WRITER = """--tolerance --abs-tolerance --variable-axis --exact --missing --mode --resume-step
    --flush-seconds --flush-every --memory-limit --threads --writers --overwrite"""
FLAGS = {
    "demo": "--keep",
    "compress": f"{INPUT} {WRITER}",
    "decompress": "--var --steps --box --format --factors --overwrite --quiet",
    "info": "--json",
    "verify": f"{INPUT} --against",
    "plot": f"{INPUT} --against --output --step --box --overwrite",
    "stage": f"{WRITER} --engine --var --time-var --timeout --quiet",
    "config": """--cflags --libs --fortran-source --cmake-dir --pkgconfig-dir --plugin-dir
        --build-plugin""",
}


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_has_its_promised_flags_and_no_others(name):
    listed = re.findall(r"^  (?:-\w[^,\n]*, )?(--[a-z-]+)", command(name, "--help").out, re.M)
    assert set(listed) == {"--help", *FLAGS[name].split()}
