"""`compress` of one of our exports, whose values have lost something already."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from ..archive.composition import compose
from ..bound import Bound
from ..options import AXES, FieldOptions
from ..sinks import claims
from ..sources import Source
from ..sources.model import Report, listing


def with_earlier_losses(
    source: Source, options: Mapping[str, FieldOptions], report: Report
) -> dict[str, Bound]:
    """The bound on the solver's values, for each compressed field that comes from our export.

    The attributes of the source's fields lose the bounds that will hold no longer.
    """
    recorded = {}
    alike: dict[tuple[Bound, Bound], list[str]] = defaultdict(list)
    for name, own in options.items():
        field = source.fields[name]
        exports = [part.variable.attrs for part in field.parts]
        if own.exact:
            source.fields[name] = replace(field, attrs=claims.joined_attrs(field.attrs, exports))
            continue
        axes = (getattr(own, key) for key in AXES)
        splits = {axis % len(field.shape) for axis in axes if axis is not None}
        earlier = claims.earlier_bound(exports, splits)
        if earlier is None:
            continue
        bound = recorded[name] = compose(earlier, own.bound)
        source.fields[name] = replace(field, attrs=claims.recoded_attrs(field.attrs))
        alike[earlier, bound].append(name)
    for (earlier, bound), names in alike.items():
        about = f"{listing(names)} had been compressed before"
        if bound.on_norm or bound.on_cells:
            report("note", f"{about}. With that earlier error added, {bound.promises()}.")
        elif earlier.on_norm or earlier.on_cells:
            report(
                "warning",
                f"{about}, so that {earlier.promises()}. The new bound cannot be added to "
                "that, so none is recorded. To keep one, give a bound of the same kind.",
            )
        else:
            report("warning", f"{about}, with no bound for these cells, so none is recorded")
    return recorded
