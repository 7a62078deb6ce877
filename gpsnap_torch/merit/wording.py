"""Numbers as an engineer says them: three significant digits, with a prefix that fits."""

import math
from collections.abc import Sequence

_SMALL = {-9: "n", -6: "µ", -3: "m", 0: ""}
_PREFIXES = {"m": _SMALL, "rad": _SMALL, "s": {-6: "µ", -3: "m", 0: ""}, "Hz": {0: "", 3: "k"}}
_PREFIXES |= dict.fromkeys(["m/s", "rad/s"], _SMALL) | dict.fromkeys(["N", "N·m"], _SMALL | {3: "k"})


def number(value: float) -> str:
    """As in 0.0123, 4.50 and 3,590,000; with an exponent only where that is much shorter."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    rounded = f"{value:.2e}"
    exponent = int(rounded.partition("e")[2])
    return f"{float(rounded):,.{max(2 - exponent, 0)}f}" if -3 <= exponent < 9 else rounded


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """The multiple of `unit` in which `size` lies between 1 and 1000, and its name, as in `(1e-6, "µm")`."""
    prefixes = _PREFIXES.get(unit, {0: ""})
    exponent = int(f"{size:.2e}".partition("e")[2]) if math.isfinite(size) else 0
    power = min(max(exponent // 3 * 3, min(prefixes)), max(prefixes))
    return 10.0**power, prefixes[power] + unit


def quantity(value: float, unit: str) -> str:
    """As in "18.2 µm", for a `value` in SI."""
    factor, name = prefixed(value, unit)
    return f"{number(value / factor)} {name}".rstrip()


def uncertain(value: float, std: float) -> str:
    """With the digits that `std` supports and one more: at least three, and at most nine."""
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(std)) + 2 if value and std > 0 else 9
    return f"{value:#.{min(max(digits, 3), 9)}g}".removesuffix(".")


def times(ratio: float) -> str:
    return f"{number(ratio)}×" if math.isfinite(ratio) else "-"


def percent(fraction: float) -> str:
    return "less than 1%" if fraction < 0.01 else "over 99%" if 0.99 < fraction <= 1 else f"{fraction:.0%}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def listed(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
