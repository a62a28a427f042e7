"""The writer's options, parsed and checked in one place for every language."""

import difflib
import math
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, fields
from typing import Any

from .bound import LIMITS, Bound
from .errors import OptionError

ENVIRONMENT = "TUCKERSTREAM_OPTIONS"
TIGHTEST_TOLERANCE = {"float64": 1e-12, "float32": 1e-6}

Settings = dict[tuple[str | None, str], Any]
"""Unchecked values by (field, key). The field is None where a value is for the whole writer."""


@dataclass(frozen=True)
class FieldOptions(Bound):
    """One field's bound, and the rest of how it is stored."""

    compress_complex: bool = False
    effort: str = "normal"
    codec: str = "auto"
    variable_axis: int | None = None  # in Python's order; negative counts from the end
    layer_axis: int | None = None
    exact: bool = False
    missing: float | None = None

    @property
    def bound(self) -> Bound:
        return Bound(**{key.name: getattr(self, key.name) for key in fields(Bound)})

    @property
    def complete(self) -> bool:
        """Whether these say how to store a floating-point array."""
        return self.exact or self.on_norm or self.on_cells


@dataclass(frozen=True)
class Options:
    defaults: FieldOptions
    fields: Mapping[str, FieldOptions]
    mode: str = "create"
    resume_step: int | None = None
    resume_time: float | None = None
    flush_seconds: float | None = 30.0
    flush_every: int | None = None
    memory_limit: int | None = None
    threads: int = 1
    writers: int | None = None

    def of(self, field: str) -> FieldOptions:
        return self.fields.get(field, self.defaults)


# Each reader takes a Python value or its text, and raises ValueError with what it expected.

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?"
_MULTIPLES = {"": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1000), ("i", 1024))
}
_TRUTH = {
    **dict.fromkeys(("true", "on", "yes", "1", "t", ".true."), True),
    **dict.fromkeys(("false", "off", "no", "0", "f", ".false."), False),
}
_MAX_THREADS = 1024


def _word(value: Any) -> str:
    return str(value).strip().lower()


def _is_off(value: Any) -> bool:
    return _word(value) in ("none", "off")


def _number(value: Any, expected: str, accept: Callable[[float], bool] = lambda _: True) -> float:
    number = None
    if isinstance(value, str):
        if re.fullmatch(rf"{_NUMBER}|[+-]?(?:nan|inf|infinity)", _word(value)):
            number = float(_word(value).replace("d", "e"))
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
    if number is None or not accept(number):
        raise ValueError(expected)
    return number


def _integer(value: Any, expected: str, least: float = 0, most: float = 2**53) -> int:
    return int(_number(value, expected, lambda x: least <= x <= most and x.is_integer()))


def _tolerance(value: Any) -> float:
    tolerance = _number(value, "a relative error below 1, such as 1e-3", lambda x: 0 <= x < 1)
    if 0 < tolerance < TIGHTEST_TOLERANCE["float64"]:
        limits = ", ".join(f"{limit:g} for {name}" for name, limit in TIGHTEST_TOLERANCE.items())
        raise ValueError(f"at least the limit ({limits}); to lose nothing, set exact=true")
    return tolerance


def _share(value: Any) -> float:
    return _number(value, "a share below 1, such as 1e-3", lambda x: 0 <= x < 1)


def _absolute_error(value: Any) -> float:
    return _number(value, "a finite error in the field's units", lambda x: 0 <= x < math.inf)


def _axis(value: Any) -> int | None:
    if _is_off(value):
        return None
    ends = {"slowest": 0, "fastest": -1}
    if _word(value) in ends:
        return ends[_word(value)]
    return _integer(value, "slowest, fastest or an axis number", -math.inf)


def _fortran_axis(value: Any) -> int | None:
    if _is_off(value) or _word(value) in ("slowest", "fastest"):
        return _axis(value)
    return -_integer(value, "slowest, fastest or an axis number, which Fortran counts from 1", 1)


def _switch(value: Any) -> bool:
    if _word(value) not in _TRUTH:
        raise ValueError("true or false")
    return _TRUTH[_word(value)]


def _missing(value: Any) -> float | None:
    return None if _is_off(value) else _number(value, "nan or a fill value, such as 1e20")


def _one_of(*words: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if _word(value) not in words:
            raise ValueError(f"{', '.join(words[:-1])} or {words[-1]}")
        return _word(value)

    return read


def _resume_step(value: Any) -> int | None:
    return None if _word(value) == "all" else _integer(value, "the number of steps to keep, or all")


def _resume_time(value: Any) -> float:
    return _number(value, "the time of the last step to keep", math.isfinite)


def _flush_seconds(value: Any) -> float | None:
    seconds = 0 if _is_off(value) else _number(value, "seconds, or off", lambda x: x >= 0)
    return seconds if 0 < seconds < math.inf else None


def _flush_every(value: Any) -> int | None:
    return None if _is_off(value) else _integer(value, "a number of steps, or off") or None


def _memory_limit(value: Any) -> int:
    expected = "a size of 1kB or more, such as 512MB or 2GiB"
    match = re.fullmatch(rf"({_NUMBER})\s*([kmgt]i?|)b?", _word(value))
    size = _number(match[1], expected) * _MULTIPLES[match[2]] if match else 0
    if not 1000 <= size < math.inf:
        raise ValueError(expected)
    return int(size)


def _threads(value: Any) -> int:
    return _integer(value, f"a number of threads from 1 to {_MAX_THREADS}", 1, _MAX_THREADS)


def _writers(value: Any) -> int:
    return _integer(value, "a number of ranks, 1 or more", 1)


@dataclass(frozen=True)
class Key:
    name: str
    per_field: bool  # may be set for one field; without a field it is the default for all
    read: Callable[[Any], Any]
    help: str


def _key_of_bound(part: Field[Any]) -> Key:
    read: Callable[[Any], Any] = _switch
    if part.name in LIMITS:
        relative = _tolerance if part.metadata["on"] == "norm" else _share
        read = relative if part.metadata["scale"] else _absolute_error
    return Key(part.name, True, read, part.metadata["help"])


_MODE = _one_of("create", "overwrite", "append")
KEYS = (
    *map(_key_of_bound, fields(Bound)),
    Key("compress_complex", True, _switch, "bound complex fields too, on the error's modulus"),
    Key("effort", True, _one_of("normal", "high"), "normal (default), or high for fewer bytes"),
    Key("codec", True, _one_of("auto", "tucker"), "auto (default), or tucker for models alone"),
    Key("variable_axis", True, _axis, "axis of variables: slowest, fastest or a number"),
    Key("layer_axis", True, _axis, "the same for layers, as at a wall: each keeps the bounds"),
    Key("exact", True, _switch, "store without loss: true or false"),
    Key("missing", True, _missing, "value that marks missing cells: nan or a fill value"),
    Key("mode", False, _MODE, "create (default), overwrite or append"),
    Key("resume_step", False, _resume_step, "with mode append: steps to keep (default: all)"),
    Key("resume_time", False, _resume_time, "with mode append: keep the steps up to this time"),
    Key("flush_seconds", False, _flush_seconds, "seconds between flushes (default: 30), or off"),
    Key("flush_every", False, _flush_every, "steps between flushes (default: off)"),
    Key("memory_limit", False, _memory_limit, "working memory (default: 256MB or 8 steps)"),
    Key("threads", False, _threads, "threads for compression (default: 1)"),
    Key("writers", False, _writers, "MPI ranks that write files (default: one for each node)"),
)
_KEYS = {key.name: key for key in KEYS}
SWITCHES = tuple(key.name for key in KEYS if key.read is _switch)  # a bare key turns these on
AXES = tuple(key.name for key in KEYS if key.read is _axis)  # these name an axis of a step

_QUOTED = r""""(?:[^"]|"")*"|'(?:[^']|'')*'"""
_UNIT = r"(?:[kmgt]i?b?|b)(?= [ \t\r]* (?:[,;\n]|\Z) | (?<=b)[ \t])"  # as in "512 MB"
_ENTRY = re.compile(
    rf"""(?: (?P<quoted>{_QUOTED}) \. | (?P<bare>[^"'=,;\n][^=,;\n]*) \. )?
         (?P<key>[^"'=,;.\n]+)
         (?: = [ \t]* (?: (?P<text>{_QUOTED}) | (?P<value>[^"'=,;\s]*+ (?: [ \t]+ {_UNIT} )? ) ) )?
         (?= [,;\s] | \Z )""",
    re.VERBOSE | re.IGNORECASE,
)
# A switch has no value to end it, so `_ENTRY` would read on past a blank, into the next entry.
# Only "exact" is likely to begin a field's name, as in `exact solution.tolerance=1e-3`.
_BARE_SWITCH = re.compile(
    rf"""(?: (?! exact [ \t] [^"'=,;\n]* \. )
           | (?P<quoted>{_QUOTED}) \. | (?P<bare>[^"'=,;\n][^=,;\n]*?) \. )
         (?P<key>{"|".join(SWITCHES)}) (?= [ \t]+ [^=\s] )""",
    re.VERBOSE | re.IGNORECASE,
)
_BYTE_ORDER_MARK = "\ufeff"  # which some editors put before the text of a job script or a file
_SEPARATORS = re.compile(r"[\s,;]*")


def parse(text: str) -> Settings:
    """Split `tolerance=1e-3, "sea ice".missing=nan, ids.exact` into settings; later ones win."""
    settings: Settings = {}
    rest = text.rstrip("\0 ").removeprefix(_BYTE_ORDER_MARK)
    while rest := _SEPARATORS.sub("", rest, count=1):
        entry = _BARE_SWITCH.match(rest) or _ENTRY.match(rest)
        if entry is None:
            raise OptionError(
                f"cannot read the options from {rest!r} on. Write key=value or field.key=value, "
                'with commas between them, and quote unusual names: "a,b".tolerance=1e-3.'
            )
        field = _unquote(entry["quoted"]) if entry["quoted"] else entry["bare"]
        key = entry["key"].strip().lower()
        quoted, value = map(entry.groupdict().get, ("text", "value"))
        value = _unquote(quoted) if quoted else value
        if value is None:
            value = "true" if key in SWITCHES else ""
        settings[field, key] = value.strip()
        rest = rest[entry.end() :]
    return settings


def _unquote(text: str) -> str:
    return text[1:-1].replace(text[0] * 2, text[0])


def from_keywords(keywords: Mapping[str, Any], fields: Any) -> Settings:
    """The settings in the arguments of `Writer`."""
    fields = {} if fields is None else fields
    if not isinstance(fields, Mapping) or not all(
        isinstance(name, str) and isinstance(own, Mapping) for name, own in fields.items()
    ):
        raise OptionError(
            f'fields={fields!r} must map names to options, as in {{"T": {{"tolerance": 1e-4}}}}.'
        )
    settings: Settings = {(None, key): value for key, value in keywords.items()}
    for name, own in fields.items():
        settings.update({(name, str(key)): value for key, value in own.items()})
    return settings


def resolve(settings: Settings, environment: str = "", *, fortran: bool = False) -> Options:
    """Check the settings, and merge the option string `environment` over them key by key."""
    values = _read(settings, fortran)
    try:
        overrides = parse(environment)
        for key in ("mode", "resume_step", "resume_time"):
            if (None, key) in overrides:
                raise OptionError(
                    f"{key} decides which steps are kept, so only the program sets it."
                )
        values |= _read(overrides, fortran)
    except OptionError as error:
        raise OptionError(f"in {ENVIRONMENT}: {error}") from None

    by_field: dict[str | None, dict[str, Any]] = {}
    for (field, key), value in values.items():
        by_field.setdefault(field, {})[key] = value
    general = by_field.pop(None, {})
    defaults = {key: general.pop(key) for key in list(general) if _KEYS[key].per_field}
    named = {str(name): FieldOptions(**defaults | own) for name, own in by_field.items()}
    options = Options(FieldOptions(**defaults), named, **general)

    if not any(each.complete for each in (options.defaults, *named.values())):
        raise OptionError(
            "a tolerance is required: set tolerance (such as tolerance=1e-3), "
            f"{', '.join(LIMITS[1:-1])} or {LIMITS[-1]} above 0, or exact=true to lose nothing."
        )
    resumes = [
        f"{k}={general[k]}" for k in ("resume_step", "resume_time") if general.get(k) is not None
    ]
    if resumes and options.mode != "append":
        raise OptionError(f"{resumes[0]} needs mode=append.")
    if len(resumes) > 1:
        raise OptionError(f"{' and '.join(resumes)} both say where to go on. Set only one.")
    return options


def _read(settings: Settings, fortran: bool) -> Settings:
    values: Settings = {}
    for (field, name), value in settings.items():
        of_field = "" if field is None else f' of field "{field}"'
        key = _KEYS.get(name)
        if key is None:
            raise OptionError(f'unknown option "{name}"{of_field}. {_suggestion(name)}')
        if field is not None and not key.per_field:
            raise OptionError(f"{name} is not an option{of_field}: set it for the whole writer.")
        if value is None and name not in (*AXES, "missing", "flush_seconds"):
            continue  # None switches those off, and leaves the others as they are
        read = _fortran_axis if fortran and name in AXES else key.read
        try:
            values[field, name] = read(value)
        except (ValueError, OverflowError) as expected:
            raise OptionError(f"option {name}={value!r}{of_field}: expected {expected}.") from None
    return values


def _suggestion(name: str) -> str:
    word = name.lower()
    nearest = difflib.get_close_matches(word, _KEYS, 1) or [key for key in _KEYS if word in key]
    return f'Did you mean "{nearest[0]}"?' if nearest else f"The options are {', '.join(_KEYS)}."
