"""How C and Structured Text spell the few things that the force's statements need."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.motion.reference import DERIVATIVES


@dataclass(frozen=True)
class Language:
    """How each of a few `forms` is spelt, as format strings, and whether numbers are in `single` precision."""

    forms: Mapping[str, str]
    single: bool = False

    def __call__(self, form: str, *parts: object) -> str:
        return self.forms[form].format(*parts)

    def number(self, value: float, wide: bool = False) -> str:
        """With every digit and a decimal point. One that is `wide` stays in double precision."""
        single = self.single and not wide
        if single and abs(value) > 1e37:
            raise InputError(f"a coefficient of {value:.3g} does not fit a float; choose larger units, or no --float.")
        text = str(np.float32(value if abs(value) > 1e-37 else 0)) if single else repr(float(value))
        return (text if "." in text else text.replace("e", ".0e")).upper() + "f" * single


def c_language(name: str, single: bool) -> Language:
    real = "float" if single else "double"
    forms = {term: f"r->{term}[{{}}]" for term in DERIVATIVES[1:]}
    forms |= {"preview": "r->preview[{}][{}]", "custom": "r->custom[{}][{}]", "slope": "slope[{0}]"}
    forms |= {"let": f"const {real} {{}} = {{}};", "set": "{} = {};", "add": "{} += {};", "remark": "/* {} */"}
    forms |= {"memory": "state->slip[{}]", "frequency": "state->frequency", "narrow": f"({real})({{}})"}
    forms |= {"sign": f"({real})(({{0}} > 0) - ({{0}} < 0))", "max": "({0} > {1} ? {0} : {1})"}
    forms |= {"clip": f"{name}_clip({{}}, {{}})", "decay": f"{name}_decay({{}})", "cos": f"{name}_cos({{}})"}
    forms |= {"phase": f"{name}_phase(x[{{}}] * {{}})", "sin": f"{name}_cos({{}} - 0.25{'f' * single})"}
    forms |= {"position": f"({real})r->position[{{}}]", "moved": "moved[{}]", "array": f"{real} {{}}[{{}}];"}
    forms |= {"for": "for (int i = {}; i <= {}; ++i) {{\n    {}\n}}"}
    return Language(forms, single)


STRUCTURED_TEXT = Language(
    {term: f"{term}[{{}}]" for term in DERIVATIVES[1:]}
    | {"preview": "preview[{}, {}]", "custom": "custom[{}, {}]", "slope": "theta[{1}]"}
    | {"let": "{} := {};", "set": "{} := {};", "add": "{0} := {0} + {1};", "remark": "(* {} *)"}
    | {"memory": "slip[{}]", "frequency": "frequency", "narrow": "({})"}
    | {"sign": "(BOOL_TO_LREAL({0} > 0.0) - BOOL_TO_LREAL({0} < 0.0))", "max": "MAX({}, {})"}
    | {"clip": "LIMIT(-{1}, {0}, {1})", "decay": "EXP(-MIN({}, 50.0))", "cos": "COS({})", "sin": "SIN({})"}
    | {"position": "x[{}]", "moved": "moved[{}]", "array": "", "for": "FOR i := {} TO {} DO\n    {}\nEND_FOR;"}
    | {"phase": f"x[{{}}] * {{}} * {math.tau}"}
)
