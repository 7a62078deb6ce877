"""How C and Structured Text spell the few things that exported code needs."""

import math
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.motion.reference import DERIVATIVES

_FLOAT_RANGE = 1e37


@dataclass(frozen=True)
class Language:
    """How each of a few `forms` is spelt, as format strings. A "wide" form stays in double precision.

    Attributes:
        single: whether numbers are in single precision.
        short_literals: whether all literals must be within a float's range, as a PLC's compiler may ask.
    """

    forms: Mapping[str, str]
    single: bool = False
    short_literals: bool = False

    def __call__(self, form: str, *parts: object) -> str:
        return self.forms[form].format(*parts)

    def number(self, value: float, wide: bool = False) -> str:
        """With every digit and a decimal point. One that is `wide` stays in double precision."""
        single = self.single and not wide
        if single or self.short_literals:
            if abs(value) > _FLOAT_RANGE:
                raise InputError(f"a coefficient of {value:.3g} does not fit a float; choose larger units.")
            value = value if abs(value) > 1 / _FLOAT_RANGE else 0
        text = str(np.float32(value)) if single else repr(float(value))
        return (text if "." in text else text.replace("e", ".0e")).upper() + "f" * single

    def literal(self, value: float) -> str:
        """A flag, a whole number or a wide number, by its type."""
        if isinstance(value, bool):
            return self("true" if value else "false")
        return str(value) if isinstance(value, int) else self.number(value, wide=True)

    def loop(self, counter: str, first: object, last: int, body: str) -> str:
        """From `first` to `last` inclusive. One pass is written as none, since matiec skips a loop from 0 to 0."""
        once = str(first) == str(last)
        return self("once" if once else "for", counter, first, last, textwrap.indent(body, "    "), body)


def wrapped(line: str) -> str:
    return textwrap.fill(line, 104, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)


# Each form in C and in Structured Text. $name is the prefix, $real the type of a number, and $f its literals' suffix.
_FORMS = {
    **{term: (f"r->{term}[{{}}]", f"{term}[{{}}]") for term in DERIVATIVES[1:]},
    **{f"path {term}": (f"path->{term}[{{}}]", f"path{term.title()}[{{}}]") for term in DERIVATIVES[:3]},
    **{table: (f"r->{table}[{{}}][{{}}]", f"{table}[{{}}, {{}}]") for table in ("preview", "custom")},
    "position": ("($real)r->position[{}]", "x[{}]"),
    "slope": ("slope[{0}]", "theta[{1}]"),
    "moved": ("moved[{}]", "moved[{}]"),
    "member": ("state->{}", "{}"),
    "element": ("{}[{}][{}]", "{}[{}, {}]"),
    "narrow": ("($real)({})", "({})"),
    "widen": ("(double)({})", "{}"),
    "let": ("const $real {} = {};", "{} := {};"),
    "array": ("$real {}[{}];", ""),
    "remark": ("/* {} */", "(* {} *)"),
    "set": ("{} = {};", "{} := {};"),
    "add": ("{} += {};", "{0} := {0} + {1};"),
    "if": ("if ({}) {{\n{}\n}}{}", "IF {} THEN\n{}\n{}END_IF;"),
    "else": (" else {{\n{}\n}}", "ELSE\n{}\n"),
    "for": (_FOR := "for (int {0} = {1}; {0} <= {2}; ++{0}) {{\n{3}\n}}", "FOR {0} := {1} TO {2} DO\n{3}\nEND_FOR;"),
    "once": (_FOR, "{0} := {1};\n{4}"),
    "true": ("1", "TRUE"),
    "false": ("0", "FALSE"),
    "not": ("!", "NOT "),
    "and": (" && ", " AND "),
    "or": (" || ", " OR "),
    "differs": ("!=", "<>"),
    "sign": ("($real)(({0} > 0) - ({0} < 0))", _SIGN := "(BOOL_TO_LREAL({0} > 0.0) - BOOL_TO_LREAL({0} < 0.0))"),
    "max": ("({0} > {1} ? {0} : {1})", "MAX({}, {})"),
    "clip": ("$name_clip({}, {})", "LIMIT(-{1}, {0}, {1})"),
    "decay": ("$name_decay({})", "EXP(-MIN({}, 50.0))"),
    "phase": ("$name_phase(x[{}] * {})", f"x[{{}}] * {{}} * {math.tau}"),
    "cos": ("$name_cos({})", "COS({})"),
    "sin": ("$name_cos({} - 0.25$f)", "SIN({})"),
    "wide sign": ("(double)(({0} > 0) - ({0} < 0))", _SIGN),
    "wide min": ("$name_min({}, {})", "MIN({}, {})"),
    "wide max": ("$name_max({}, {})", "MAX({}, {})"),
    "wide clip": ("$name_within({}, {})", "LIMIT(-{1}, {0}, {1})"),
    "wide abs": ("$name_abs({})", "ABS({})"),
}
STRUCTURED_TEXT = Language({form: text for form, (_, text) in _FORMS.items()}, short_literals=True)


def c_language(name: str, single: bool) -> Language:
    words = {"$name": name, "$real": "float" if single else "double", "$f": "f" * single}
    forms = {form: re.sub(r"\$[a-z]+", lambda mark: words[mark[0]], text) for form, (text, _) in _FORMS.items()}
    return Language(forms, single)
