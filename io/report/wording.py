"""Numbers and names as the page writes them."""

import math
from collections.abc import Sequence

BLANK = "\N{EN DASH}"
TIMES = " \N{MULTIPLICATION SIGN}\N{NO-BREAK SPACE}"


def fixed(value: float | None, decimals: int = 2, sign: str = "") -> str:
    """`sign` is "+" to mark positive numbers."""
    if value is None or not math.isfinite(value):
        return BLANK
    return f"{value:{sign if round(value, decimals) else ''}z,.{decimals}f}"


def number(value: float | None, scale: float | None = None, sign: str = "") -> str:
    """With the decimals that give `scale` three digits, so that a column lines up."""
    if value is None or not math.isfinite(value):
        return BLANK
    if not (scale := abs(scale or value)):
        return "0"
    if not 1e-6 <= scale < 1e12:
        return f"{value:{sign}z.2e}"
    return fixed(value, max(2 - math.floor(math.log10(scale)), 0), sign)


def percent(fraction: float | None, decimals: int = 1) -> str:
    return BLANK if fraction is None else f"{fixed(100 * fraction, decimals)}%"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def clipped(text: str, most: int = 100) -> str:
    return text if len(text) <= most else text[:most] + "…"


def some(names: Sequence[str], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(clipped, names[:most])) + rest
