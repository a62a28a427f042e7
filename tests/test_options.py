import itertools
import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from tuckerstream.options import KEYS, FieldOptions, from_keywords, parse, resolve


def read(text, environment="", fortran=False):
    return resolve(parse(text), environment, fortran=fortran)


def test_defaults():
    options = read("tolerance=1e-3")
    assert options.defaults == FieldOptions(tolerance=1e-3)
    assert (options.mode, options.resume_step, options.threads) == ("create", None, 1)
    assert (options.flush_seconds, options.flush_every) == (30, None)


def test_a_field_inherits_what_it_does_not_set():
    options = read("T.tolerance=1e-4, tolerance=1e-3, missing=1e20, ids.exact")
    assert options.of("T") == FieldOptions(tolerance=1e-4, missing=1e20)
    assert options.of("ids").exact
    assert options.of("other") == FieldOptions(tolerance=1e-3, missing=1e20)


def test_keywords_and_the_string_mean_the_same():
    keywords = {"tolerance": np.float64(1e-3), "memory_limit": 512e6, "flush_seconds": None}
    assert resolve(from_keywords(keywords, {"Y": {"variable_axis": np.int64(0)}})) == read(
        "tolerance=1e-3, memory_limit=512MB, flush_seconds=off, Y.variable_axis=slowest"
    )


@pytest.mark.parametrize(
    "text",
    [
        "tolerance=1d-3" + " " * 60,
        "  tolerance = 1.0D-03 ,",
        "tolerance=.001\0\0",
        "tolerance='1e-3'",
        "threads=1\r\ntolerance=1e-3\r\n",
        "threads=1 tolerance=1e-3",
        "threads=1; tolerance=1e-3",
        "TOLERANCE=1E-3",
        "tolerance=0.5, tolerance=1e-3",
    ],
)
def test_strings_as_people_write_them(text):
    assert read(text) == read("tolerance=1e-3")


def test_a_blank_separates_any_two_entries_as_a_comma_does():
    entries = ["keep_sum", "ids.exact", "sea ice.keep_range", "'a,b'.exact", "exact u.keep_zeros"]
    entries += ["T.tolerance=1e-4", "keep_zeros = off", "threads=2"]
    for some in [*itertools.permutations(entries, 3), ("exact", "threads=2")]:
        assert parse(" ".join(some)) == parse(",".join(some))


@pytest.mark.parametrize("name", ["a.b.c", "sea ice", "exact solution", "flow/u", "θ"])
def test_a_key_splits_at_its_last_dot(name):
    assert list(read(f"{name}.tolerance=1e-3").fields) == [name]


@given(st.text(min_size=1).filter(lambda name: "\0" not in name), st.sampled_from("'\""))
def test_any_name_can_be_quoted(name, quote):
    quoted = quote + name.replace(quote, quote * 2) + quote
    assert list(read(f"threads=2, {quoted}.tolerance=1e-3, mode=append").fields) == [name]


@given(st.text("tolerance=1d-3.,;'\" \nxs", max_size=30))
def test_any_text_is_read_or_refused_as_an_option(text):
    try:
        options = read(f"tolerance=0.1, {text}")
    except ts.OptionError:
        return
    assert 0 <= options.defaults.tolerance < 1


@pytest.mark.parametrize(
    ("value", "python", "fortran"), [("slowest", 0, 0), ("fastest", -1, -1), ("1", 1, -1)]
)
def test_fortran_counts_axes_from_one_in_declaration_order(value, python, fortran):
    text = f"tolerance=1e-3, variable_axis={value}"
    assert read(text).defaults.variable_axis == python
    assert read(text, fortran=True).defaults.variable_axis == fortran


@pytest.mark.parametrize(
    ("text", "size"), [("512MB", 512e6), ("2GiB", 2**31), ("1.5 g", 1.5e9), ("65536", 65536)]
)
def test_sizes(text, size):
    assert read(f"tolerance=1e-3, memory_limit={text}").memory_limit == size


def test_missing_may_be_nan():
    assert math.isnan(read("tolerance=1e-3, missing=NaN").defaults.missing)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "a tolerance is required"),
        ("tolerance=0", "a tolerance is required"),
        ("tolerence=1e-3", 'Did you mean "tolerance"'),
        ("tol=1e-3", 'Did you mean "tolerance"'),
        ("T.mising=nan", 'of field "T". Did you mean "missing"'),
        ("zzz=1", "The options are tolerance, abs_tolerance"),
        ("tolerance", "expected a relative error"),
        ("tolerance=1", "below 1"),
        ("tolerance=-1e-3", "below 1"),
        ("tolerance=nan", "below 1"),
        ("tolerance=1e-13", "1e-12 for float64"),
        ("abs_tolerance=inf", "finite"),
        ("tolerance=1e-3, T.mode=append", "for the whole writer"),
        ("tolerance=1e-3, mode=w", "create, overwrite or append"),
        ("tolerance=1e-3, resume_step=3", "needs mode=append"),
        ("tolerance=1e-3, mode=append, resume_step=-1", "steps to keep"),
        ("tolerance=1e-3, memory_limit=512", "such as 512MB"),
        ("tolerance=1e-3, threads=0", "from 1"),
        ("tolerance=1e-3, flush_every=2.5", "number of steps"),
        ("tolerance=1e-3, exact=maybe", "true or false"),
        ('"T.tolerance=1e-3', "cannot read the options"),
    ],
)
def test_bad_options_are_refused_with_a_remedy(text, message):
    with pytest.raises(ts.OptionError, match=re.escape(message)):
        read(text)


def test_the_environment_is_merged_key_by_key():
    options = read("tolerance=1e-3, T.tolerance=1e-5, T.missing=9", "tolerance=0.1, T.missing=off")
    assert options.defaults.tolerance == 0.1
    assert options.of("T") == FieldOptions(tolerance=1e-5)


@pytest.mark.parametrize("text", ["mode=overwrite", "resume_step=0", "thraeds=2"])
def test_the_environment_cannot_discard_steps_and_is_named_in_errors(text):
    with pytest.raises(ts.OptionError, match="in TUCKERSTREAM_OPTIONS"):
        read("tolerance=1e-3, mode=append", text)


def test_the_manual_lists_every_option():
    page = (Path(__file__).parents[1] / "docs" / "options.md").read_text(encoding="utf-8")
    table = page.split("\n## ")[0]
    assert re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE) == [key.name for key in KEYS]
