"""How C and Structured Text spell the few things that exported code needs."""

import math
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


def c_language(name: str, single: bool) -> Language:
    real = "float" if single else "double"
    forms = {term: f"r->{term}[{{}}]" for term in DERIVATIVES[1:]}
    forms |= {"preview": "r->preview[{}][{}]", "custom": "r->custom[{}][{}]", "slope": "slope[{0}]"}
    forms |= {"position": f"({real})r->position[{{}}]", "moved": "moved[{}]", "frequency": "state->frequency"}
    forms |= {"memory": "state->slip[{}]", "member": "state->{}", "element": "{}[{}][{}]", "narrow": f"({real})({{}})"}
    forms |= {"let": f"const {real} {{}} = {{}};", "array": f"{real} {{}}[{{}}];", "remark": "/* {} */"}
    forms |= {"set": "{} = {};", "add": "{} += {};", "if": "if ({}) {{\n{}\n}}{}", "else": " else {{\n{}\n}}"}
    forms |= dict.fromkeys(["for", "once"], "for (int {0} = {1}; {0} <= {2}; ++{0}) {{\n{3}\n}}")
    forms |= {f"path {term}": f"path->{term}[{{}}]" for term in DERIVATIVES[:3]}
    forms |= {
        "widen": "(double)({})",
        "true": "1",
        "false": "0",
        "not": "!",
        "and": " && ",
        "or": " || ",
        "differs": "!=",
    }
    forms |= {"sign": f"({real})(({{0}} > 0) - ({{0}} < 0))", "max": "({0} > {1} ? {0} : {1})"}
    forms |= {"clip": f"{name}_clip({{}}, {{}})", "decay": f"{name}_decay({{}})", "cos": f"{name}_cos({{}})"}
    forms |= {"phase": f"{name}_phase(x[{{}}] * {{}})", "sin": f"{name}_cos({{}} - 0.25{'f' * single})"}
    forms |= {f"wide {function}": f"{name}_{function}({{}}, {{}})" for function in ("min", "max")}
    forms |= {"wide clip": f"{name}_within({{}}, {{}})", "wide abs": f"{name}_abs({{}})"}
    return Language(forms | {"wide sign": "(double)(({0} > 0) - ({0} < 0))"}, single)


def _structured_text() -> Language:
    forms = {term: f"{term}[{{}}]" for term in DERIVATIVES[1:]}
    forms |= {"preview": "preview[{}, {}]", "custom": "custom[{}, {}]", "slope": "theta[{1}]"}
    forms |= {"position": "x[{}]", "moved": "moved[{}]", "frequency": "frequency"}
    forms |= {"memory": "slip[{}]", "member": "{}", "element": "{}[{}, {}]", "narrow": "({})"}
    forms |= {"let": "{} := {};", "array": "", "remark": "(* {} *)"}
    forms |= {"set": "{} := {};", "add": "{0} := {0} + {1};", "if": "IF {} THEN\n{}\n{}END_IF;", "else": "ELSE\n{}\n"}
    forms |= {"for": "FOR {0} := {1} TO {2} DO\n{3}\nEND_FOR;", "once": "{0} := {1};\n{4}"}
    forms |= {f"path {term}": f"path{term.title()}[{{}}]" for term in DERIVATIVES[:3]}
    forms |= {
        "widen": "{}",
        "true": "TRUE",
        "false": "FALSE",
        "not": "NOT ",
        "and": " AND ",
        "or": " OR ",
        "differs": "<>",
    }
    forms |= {"sign": "(BOOL_TO_LREAL({0} > 0.0) - BOOL_TO_LREAL({0} < 0.0))", "max": "MAX({}, {})"}
    forms |= {"clip": "LIMIT(-{1}, {0}, {1})", "decay": "EXP(-MIN({}, 50.0))", "cos": "COS({})", "sin": "SIN({})"}
    forms |= {"phase": f"x[{{}}] * {{}} * {math.tau}", "wide min": "MIN({}, {})", "wide abs": "ABS({})"}
    forms |= {f"wide {function}": forms[function] for function in ("max", "clip", "sign")}
    return Language(forms, short_literals=True)


STRUCTURED_TEXT = _structured_text()
