"""The units of a frequency response's columns, as analysers spell them."""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from gpsnap_torch.logs.channels.units import parse_unit


class ResponseUnit(NamedTuple):
    """value · size is a `derivatives`-th derivative of position per force in SI, or its reciprocal if `inverse`."""

    size: float = 1.0
    derivatives: int = 0
    inverse: bool = False


# The powers of force and of time in each kind of unit; lengths and angles count as plain numbers. A drive's command
# stands for the force wherever the controller is written in it too.
_KINDS = dict.fromkeys(["length", "angle"], (0, 0)) | {"time": (0, 1), "speed": (0, -1), "acceleration": (0, -2)}
_KINDS |= dict.fromkeys(["force", "torque", "voltage", "current", "ratio"], (1, 0)) | {
    "impulse": (1, 1),
    "mass": (1, 2),
}
_DECIBELS = re.compile(r"\bdB(?![a-z])\s*(?:(?:re|ref|rel)\b[.:]?)?|^(?:abs|lin|linear|mag)$", re.IGNORECASE)
_TOKEN = re.compile(r"([()/])|(\d+\.?\d*(?:[eE][-+]?\d+)?)|([^\W\d_]+|\S)")
_POWER = re.compile(r"(?:\^|\*\*)?\(?([-+]?\d)\)?(?![\d.])")


def hertz_per(unit: str) -> float | None:
    """The size of a unit of frequency; None if it is none."""
    plain = _plain(unit).replace(" ", "")
    if re.fullmatch(r"rad(ians?)?(/s(ec(ond)?)?|s\^?-1)", plain, re.IGNORECASE):
        return 1 / math.tau
    if plain.lower() in ("rpm", "cpm", "1/min"):
        return 1 / 60
    found = parse_unit(plain, ["frequency"])
    return 1e-3 if plain == "mHz" else found.size if found else None


def split_decibels(unit: str | None) -> tuple[bool | None, str | None]:
    """`dB re 1 m/N` as `(True, "1 m/N")`. The first is None where `unit` says nothing."""
    if unit is None:
        return None, None
    found = _DECIBELS.search(unit)
    rest = _DECIBELS.sub(" ", unit).strip(" ,;")
    return bool(found and found[0].lower().startswith("db")), rest if re.search(r"[^\W\d]", rest) else None


def response_unit(unit: str) -> ResponseUnit | None:
    """From spellings such as mm/N, (m/s²)/N, m/(N s), g/lbf, 1/kg, rad/Nm, N/µm or 2.5e-6 m/N; None for others."""
    # In ms⁻² and Ns², the power belongs to the second alone.
    text = re.sub(r"(?<=[mNd])s(?=\^?-\d)|(?<=N)s(?=\^?2)|(?<=Nm)s(?=\^?2)", " s", _plain(unit))
    try:
        size, (force, time), _ = _product(text, 0)
    except (ValueError, ArithmeticError, RecursionError):
        return None
    derivatives = time * force
    if abs(force) != 1 or derivatives not in (0, 1, 2) or not 0 < size < math.inf:
        return None
    return ResponseUnit(size, int(derivatives), bool(force == 1))


def _plain(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).translate(str.maketrans("[]{}−·⋅×⁄", "()()-   /"))
    return re.sub(r"(?<!\*)\*(?!\*)|(?<=[^\W\d])[.-](?=[^\W\d])", " ", re.sub(r"\sper\s", "/", text))


def _product(text: str, at: int) -> tuple[float, np.ndarray, int]:
    """The size, the powers and the end of a unit, up to the next closing bracket. All that follows a slash divides."""
    size, powers, sign = 1.0, np.zeros(2), 1
    while token := _TOKEN.search(text, at):
        mark, number, word = token.groups()
        at = token.end()
        if mark == ")":
            break
        if mark == "/":
            sign = -1
            continue
        if mark:
            factor, own, at = _product(text, at)
        elif unit := word and parse_unit(word, _KINDS):
            factor, own = 1.0 if unit.kind == "ratio" else unit.size, np.array(_KINDS[unit.kind])
        else:
            factor, own = float(number or ""), np.zeros(2)  # a ValueError for anything unknown
        power = _POWER.match(text, at)
        exponent, at = sign * int(power[1] if power else 1), power.end() if power else at
        size, powers = size * factor**exponent, powers + own * exponent
    return size, powers, at
