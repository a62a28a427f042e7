"""Why an array is refused, before it is known which field and step the message should name."""

import math
from collections.abc import Mapping

from ..errors import Error, InputError

_NAMED = 4  # fields at most, in one message


class Refusal(Exception):
    def __init__(self, cause: str, remedy: str, kind: type[Error] = InputError) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy, self.kind = cause, remedy, kind

    def error(self, name: str, step: str, what: str = "the array") -> Error:
        return self.kind(
            f'field "{name}", {step}: {self.cause}; {what} was not stored. {self.remedy}'
        )


def not_finite(cell: complex, index: str, missing: float | None) -> Refusal:
    value = cell.imag if math.isfinite(cell.real) else cell.real
    what = "NaN" if math.isnan(value) else "infinity" if value > 0 else "-infinity"
    if missing is None:
        remedy = f"If {what} marks missing cells, set missing={value}."
    else:
        remedy = f"Only missing={missing:g} marks missing cells."
    return Refusal(f"{what} at index {index}", remedy)


def summed_up(faults: Mapping[str, Refusal], has_ended: bool) -> tuple[str, Refusal]:
    """Of the fields that a step leaves out, the first, and a refusal that names the others too."""
    name, *others = faults
    also = "".join(f' Nor was "{other}" stored.' for other in others[: _NAMED - 1])
    if len(faults) > _NAMED:
        also += f" Nor were {len(faults) - _NAMED} more."
    outcome = "has ended with the other fields" if has_ended else "has not ended"
    return name, Refusal(faults[name].cause, f"{faults[name].remedy}{also} The step {outcome}.")
