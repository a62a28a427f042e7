"""Numbers and tables as the docs show them, and the marked blocks that they go into."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

ABSENT = "–"
_BLOCK = re.compile(r"(<!-- begin (\S+) -->\n).*?(<!-- end \2 -->)", re.DOTALL)


def number(value: float | None, digits: int = 3) -> str:
    """Whole numbers in full, and others to at least `digits` significant digits."""
    if value is None:
        return ABSENT
    if isinstance(value, int) or not value or not math.isfinite(value):
        return f"{value:,.0f}"
    decimals = digits - 1 - math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    return f"{value:,.{max(decimals, 0)}f}"


def power(value: float, digits: int = 0) -> str:
    """A tolerance or an error, such as 1e-3 or 9.97e-4. Without `digits`, all that it has."""
    mantissa, exponent = f"{value:.{digits - 1 if digits else 6}e}".split("e")
    return f"{mantissa if digits else mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"


def megabytes(nbytes: float) -> str:
    return number(nbytes / 1e6)


def extents(shape: Iterable[int]) -> str:
    return "×".join(map(str, shape))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    """The first `text_columns` columns are aligned to the left, and the others to the right."""
    rule = ["---" if i < text_columns else "--:" for i in range(len(header))]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, rule, *rows))


def fill(page: Path, blocks: Mapping[str, str]) -> set[str]:
    """Replace what stands between each pair of markers, so that no figure outlives its record.

    Returns the names of the page's blocks.
    """

    def replace(match: re.Match[str]) -> str:
        return f"{match[1]}{blocks.get(match[2], 'Not measured in this run.')}\n{match[3]}"

    text = page.read_text(encoding="utf-8")
    page.write_text(_BLOCK.sub(replace, text), encoding="utf-8")
    return {match[2] for match in _BLOCK.finditer(text)}
