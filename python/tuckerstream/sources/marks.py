"""What names and attributes say of a variable or a dimension. `roles` and `timing` act on it."""

import re

from ..conventions import base_name
from .model import Variable

_TIME = re.compile(
    r"t|(?i:t(ime)?[-_]coord(inate)?s?|"
    r"((sim|simulation|phys|physical|current|elapsed|valid|ocean|model|solution|x)[_ ]?)?"
    r"time(s|_?counter|_?stamps?|_?values?)?)"
)
_TIME_WORD = re.compile(r"(?<![A-Za-z])(?i:time|date|datetime)(?![a-z])|(?<=[a-z])(Time|Date)")
_OTHER_TIME = re.compile(
    r"(?i)step|delta|(?<![a-z])dt|offset|wall|cpu|run|elapsed|remain|unit|scale|interval|duration"
    r"|resolution|b(ou)?nds|end|stop|creat|modif|process|produc|writ|issue|build|stamp|ref"
)
_STEP_DIM = re.compile(r"T|steps?|time_?step|frame|nt|rec|record")
_COUNTING_DIM = re.compile(
    r"(?i)n|it|(n_?)?(iter|iteration|cycle|snap|snapshot|sample|output|dump|frame|step|record"
    r"|date|hour|day|week|month|season|year)s?"
)
_SPACE_DIM = re.compile(
    r"(?i)(.*[_ ])?(n|num|grid)?"
    r"([xyz][123cfhtuvw]?|[ijk]|[rg]?(lat|lon)s?|long|(lat|long)itudes?|[a-z]?lev|(vert)?levels?"
    r"|layers?|depth[tuvw]?|height|alt|altitude|pressure|isobaric|sigma|eta|xi|radius"
    r"|south_north|west_east|bottom_top)([_ ].*|[0-9]*|dim)"
)
_LISTING_DIM = re.compile(
    r"(?i)(.*[_ ])?(n|num)?(r|s|theta|phi|row|col|column|line|scan|scanline|pixel|track|band"
    r"|channel|wavelength|frequency|cell|node|edge|face|vertex|vertice|element|point|particle"
    r"|block|tile|station|site|profile|member|ensemble|realization|specie|component|var|variable"
    r")s?([_ ].*)?"
)
_VARIABLES_DIM = re.compile(
    r"(?i)(.*[_ ])?(n|num)?(spec|specie|comp|component|var|variable|field|scalar|tracer)s?"
)
_GRID_WORD = r"grid|mesh|coords?|coordinates?|cent(?:er|re)s?|edges?|faces?|nodes?|pos|positions?"
_GRID_HINT = re.compile(
    r"(?i:((grid|mesh|coords?|nav|x)_?)?"
    r"([xyzr][123]?|lat|lon|long|latitude|longitude|lev|level|depth|theta|phi)"
    r"([scfhm]|[-_]?(coords?|coordinates?|grid|centers?|centres?|edges?|faces?))?)"
)
_STAGGER = r"[cfmstuvw]|[uvt]{2}|rho|psi|[123]d|deg|rad|cell|vertex|corners?|vertices|bnds|bounds"
_GRID_NAME = re.compile(
    rf"""(?ix)
      (({_GRID_WORD}|nav|geo|cell|x)[-_ ]?|[tuvcrg])? (lat|lon|long|latitude|longitude)
          ([-_ ]?({_GRID_WORD}|{_STAGGER}))?
    | ({_GRID_WORD})[-_ ]?([xyzr][123]?|theta|phi) | ([xyzr][123]?|theta|phi)[-_ ]?({_GRID_WORD})
    | .*(lat|long)itudes?([-_ ].*)?
    | x[123][vfc] | (?-i:[xyz]_(rho|psi|[uvw]))
    | ((node|nodal|cell|vertex|mesh|grid)[-_ ]?)? (coords?|coordinates?|cent(er|re)s|centroids?)
    | grid | mesh | geometry | points | nodes | vertices | xyz | bounding[-_ ]?box | block[-_ ]?size
    | .*_(bnds|bounds)"""
)
_GRID_GROUP = re.compile(rf"(?i)({_GRID_WORD}|geometry|scales|axes)+")
_COORDINATES_GROUP = re.compile(r"(?i)(^|/)(grid[-_ ]?)?coord(inate)?s[-_#0-9]*/")
_DEGREES = re.compile(r"(?i)deg(rees?)?[_ ]?(n|e|north|east|south|west|lat(itude)?|lon(gitude)?)")
_LENGTH = re.compile(r"(?i)[kcm]?m|(kilo|centi)?met(er|re)s?|deg(rees?)?|rad(ians?)?|1|-|none|")
_PRESSURE = re.compile(r"(?i)[hk]?pa|mb|[dm]?bar|millibars?")
_PLACE = re.compile(
    r"(?i)((grid|rotated|geographic|geodetic|geocentric)[_ ])?(latitude|longitude)([, ].*)?"
    r"|projection_[xy]_coordinate|([xyz]|vertical)[-_ ]coordinates?([, ].*)?"
)
_HEIGHTS = ("altitude", "height", "depth")  # the standard names of a vertical coordinate
_LEVEL = re.compile(
    r"(?i)(?<![a-z])(altitude|height|depth|pressure|levels?|layers?|sigma|hybrid)(?![a-z])"
)
_AXIS_ATTRS = ("axis", "cartesian_axis", "_CoordinateAxisType")
_SPACE_AXIS = re.compile(r"(?i)(geo)?[xyz]|lat|lon|height|pressure")


def is_vector(variable: Variable) -> bool:
    """Real numbers along at most one axis. MATLAB saves them as a row or a column."""
    return variable.dtype.kind in "iuf" and variable.size == max(variable.shape, default=1)


def names_time(name: str) -> bool:
    """A capital T is temperature."""
    return bool(_TIME.fullmatch(base_name(name)))


def mentions_time(name: str) -> bool:
    """Only a hint, as in "Time (s)" or "start_date". A time step or a wall time is not one."""
    return bool(_TIME_WORD.search(base_name(name))) and not _OTHER_TIME.search(base_name(name))


def declares_time(variable: Variable) -> bool:
    """Whether the attributes say that it is the time."""
    axes = (_said(variable, key) for key in _AXIS_ATTRS)
    return _said(variable, "standard_name") == "time" or any(a in ("T", "Time") for a in axes)


def holds_dates(variable: Variable) -> bool:
    return " since " in _said(variable, "units").lower()


def names_steps(dim: str) -> bool:
    """Whether a dimension is called as only the steps of a simulation are."""
    return bool(_STEP_DIM.fullmatch(base_name(dim)))


def may_count_steps(dim: str) -> bool:
    """Whether a dimension is called as time might be: "month", "iteration", "n"."""
    return bool(_COUNTING_DIM.fullmatch(base_name(dim)))


def names_a_list(dim: str) -> bool:
    """Whether a dimension counts things that exist together: cells, bands, stations."""
    return bool(_LISTING_DIM.fullmatch(base_name(dim)))


def names_variables(dim: str) -> bool:
    """Whether a dimension counts different quantities: "species", "nvar"."""
    return bool(_VARIABLES_DIM.fullmatch(base_name(dim)))


def declares_place(variable: Variable) -> bool:
    """Whether the attributes say that it holds positions."""
    return (
        bool(_DEGREES.fullmatch(_said(variable, "units")))
        or any(_SPACE_AXIS.fullmatch(_said(variable, key)) for key in _AXIS_ATTRS)
        or any(_PLACE.fullmatch(_said(variable, key)) for key in ("standard_name", "long_name"))
        or _said(variable, "standard_name") in _HEIGHTS
    )


def is_space(dim: str, scale: Variable | None = None) -> bool:
    """Whether a dimension's name, or its coordinate `scale`, marks it as a direction in space."""
    if scale is not None:
        has_units = _said(scale, "units") not in ("", "1", "-", "none")
        title = f"{_said(scale, 'standard_name')} {_said(scale, 'long_name')}"
        is_level = (
            not scale.attrs.keys().isdisjoint(("positive", "formula_terms"))
            or _PRESSURE.fullmatch(_said(scale, "units"))
            or (_LEVEL.search(title) and not _TIME_WORD.search(title))
        )
        if declares_place(scale) or is_level or (has_units and may_be_a_length(scale)):
            return True
    return bool(_SPACE_DIM.fullmatch(base_name(dim))) and "time" not in base_name(dim).lower()


def may_be_a_length(variable: Variable) -> bool:
    """Whether its units, if any, are those of a distance or an angle."""
    return bool(_LENGTH.fullmatch(_said(variable, "units")))


def names_grid(name: str) -> bool:
    """Whether only a grid is called so: "XLAT_M", "x1v", "CoordinateX", "bounding box"."""
    name = name.removesuffix("/ data")  # in CGNS, an array is a group with this one dataset
    return bool(_GRID_NAME.fullmatch(base_name(name)) or _COORDINATES_GROUP.search(name))


def hints_at_grid(name: str) -> bool:
    """Only a hint: "z" may be geopotential, and "Y" mass fractions."""
    return bool(_GRID_HINT.fullmatch(base_name(name)))


def is_grid_group(group: str) -> bool:
    return bool(_GRID_GROUP.fullmatch(base_name(group)))


def _said(variable: Variable, key: str) -> str:
    return str(variable.attrs.get(key, "")).strip()
