"""Units as log files spell them, and their size in SI."""

import math
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple


class Unit(NamedTuple):
    kind: str
    size: float


COUNTS = Unit("count", 1.0)
MOTION = ("length", "angle", "count")
EFFORT = ("force", "torque")
TIME = ("time",)
SI = {"length": "m", "angle": "rad", "force": "N", "torque": "N·m", "time": "s", "voltage": "V", "current": "A"}
ORDERS = {"position": 0, "velocity": 1, "acceleration": 2, "jerk": 3, "snap": 4, "preview": 4}  # powers of s in a gain

_G = 9.80665
_SPELLINGS = {
    "length": {
        "m meter meters metre metres": 1.0,
        "cm": 1e-2,
        "mm millimeter millimeters millimetre millimetres": 1e-3,
        "um micron microns micrometer micrometers micrometre micrometres": 1e-6,
        "nm nanometer nanometers nanometre nanometres": 1e-9,
        "pm": 1e-12,
        "in inch inches": 0.0254,
        "ft": 0.3048,
        "mil": 25.4e-6,
    },
    "angle": {
        "rad radian radians": 1.0,
        "mrad": 1e-3,
        "urad": 1e-6,
        "nrad": 1e-9,
        "deg degree degrees °": math.pi / 180,
        "mdeg": math.pi / 180e3,
        "arcmin": math.pi / 10_800,
        "arcsec": math.pi / 648_000,
        "rev": math.tau,
    },
    "count": {"counts count cts cnt cnts inc incr increments pulse pulses": 1.0},
    "force": {"N newton newtons": 1.0, "mN": 1e-3, "daN": 10.0, "kN": 1e3, "kgf": _G, "lbf lb lbs": 4.4482216152605},
    "torque": {"Nm": 1.0, "mNm Nmm": 1e-3, "Ncm": 1e-2, "kNm": 1e3},
    "time": {
        "day days": 86_400.0,
        "hour hours": 3600.0,
        "minute minutes": 60.0,
        "s sec secs second seconds": 1.0,
        "ms msec millisecond milliseconds": 1e-3,
        "us usec microsecond microseconds": 1e-6,
        "ns nsec nanosecond nanoseconds": 1e-9,
    },
    "frequency": {"Hz hertz cps": 1.0, "kHz": 1e3},
    "voltage": {"V volt volts": 1.0, "mV": 1e-3},
    "current": {"A amp amps Arms": 1.0, "mA": 1e-3},
    "ratio": {"%": 1e-2},
    "acceleration": {"g G gn": _G, "mg": _G / 1000},
    "speed": {"ips": 0.0254, "rpm": math.tau / 60},
    "mass": {"kg kgm": 1.0},
    "impulse": {"Ns Nms": 1.0},
}
_ON_REQUEST = ("acceleration", "speed", "mass", "impulse")  # in a label, these spellings often mean something else
_UNITS = {
    spelling: Unit(kind, size)
    for kind, sizes in _SPELLINGS.items()
    for spellings, size in sizes.items()
    for spelling in spellings.split()
}
_NO_UNIT = re.compile(r"[-'\"]*|1|none|units?:?", re.IGNORECASE)
_BRACKETS = re.compile(r"(.*\S)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")
_FULL_WIDTH = str.maketrans("（）［］", "()[]")
_NOTE = re.compile(r"%[A-Z]+\d[\w.:]*|.*\d:\d\d:\d\d.*")  # a PLC's address, or when the recording began
_WORDED = re.compile(r"(?<=\S)(?:\s+in\s+|\s*/\s*)", re.IGNORECASE)
_LONGEST_LABEL = 500  # the patterns above take quadratic time
# `_m` and `_s` often mean "measured" and "setpoint", so they count only after a word that leaves no doubt.
_SUFFIX = re.compile(
    r"(.+?)[_ ]((?<=time[_ ])s|(?<=\bt[_ ])s|(?:(?<=error[_ ])|(?<=reference[_ ])|(?<=position[_ ]))m"
    r"|[muµn](?:m|s|sec|rad)|sec|seconds|rad|deg|k?hz|(?-i:d[bB])|counts)",
    re.IGNORECASE,
)


def parse_unit(text: str, kinds: Collection[str] = ()) -> Unit | None:
    """The unit that `text` spells, among `kinds` (default: those that a label may state), or None.

    Letter case matters only where it tells two candidates apart, as in nm and Nm.
    """
    spelling = re.sub("[μΜ]", "u", re.sub(r"[\s·⋅*.]", "", unicodedata.normalize("NFKC", text)))
    units = {
        name: unit for name, unit in _UNITS.items() if (unit.kind in kinds if kinds else unit.kind not in _ON_REQUEST)
    }
    if spelling in units:
        return units[spelling]
    found = {unit for name, unit in units.items() if name.lower() == spelling.lower()}
    return found.pop() if len(found) == 1 else None


def is_unit(text: str) -> bool:
    """Whether `text` is a known unit, a quotient such as mm/s², (m/s^2)/N or g/N, or a level in dB."""
    if re.fullmatch(r"dB(?: re[f. ].*)?", text.strip(), re.IGNORECASE):
        return True
    parts = [part.strip("() ").rstrip("^*23²³") for part in text.split("/")]
    return all(parse_unit(part) or parse_unit(part, MOTION) or (part == "g" and len(parts) > 1) for part in parts)


def clean_unit(text: str) -> str | None:
    """A unit as a file states it, without brackets; None for the ways of writing "no unit"."""
    text = text.strip()
    if re.fullmatch(r"\[.*\]|\((?:[^()]|\([^()]*\))*\)", text):
        text = text[1:-1].strip()
    return None if _NO_UNIT.fullmatch(text) else text


def split_label(label: str) -> tuple[str, str | None]:
    """A column label as name and unit: `x [mm]`, `x (mm)`, `x in mm` and `x/mm` all give `("x", "mm")`.

    An index (`x[0]`) and a remark (`CH1(pos)`) stay in the name. So does a suffix (`x_mm`), which is also the unit.
    An address (`x[%ID10]`) or a date in square brackets is dropped.
    """
    if len(label) > _LONGEST_LABEL:
        return label, None
    if match := _BRACKETS.fullmatch(label.translate(_FULL_WIDTH)):
        name, square, round_ = match.groups()
        if square is not None and _NOTE.fullmatch(square):
            return split_label(name)
        if square is not None and not square.strip().isdigit():
            return name, clean_unit(square)
        if round_ is not None and is_unit(round_):
            return name, round_.strip()
    for match in () if label.startswith("/") else _WORDED.finditer(label):  # `/motor/A` is a path
        if is_unit(unit := label[match.end() :]):
            return label[: match.start()], unit
    return label, split_suffix(label)[1]


def split_suffix(name: str) -> tuple[str, str | None]:
    """`error_um` as `("error", "um")`."""
    match = _SUFFIX.fullmatch(name)
    return (match[1], match[2]) if match else (name, None)


def format_seconds(seconds: float) -> str:
    """A duration in the unit that an engineer would say it in."""
    unit, size = next((pair for pair in (("s", 1.0), ("ms", 1e-3)) if abs(seconds) >= 0.0999 * pair[1]), ("µs", 1e-6))
    return f"{seconds / size:.5g} {unit}"
