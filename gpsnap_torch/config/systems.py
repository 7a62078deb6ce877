"""The tables that describe a system: `[controller]`, `[model]` and `[plant]`."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from gpsnap_torch.config.fields import File, Matrix, Name, NotNegative, OneOrMore, Positive, Root, Table
from gpsnap_torch.limits import MAX_DELAY_SAMPLES

Discretization = Literal["zoh", "tustin", "backward"]


class _Forms(Table):
    """A table that is written in exactly one of several forms."""

    forms: ClassVar[dict[str, tuple[str, ...]]] = {}  # the first key of each form, and the others that it needs
    options: ClassVar[dict[str, tuple[str, ...]]] = {}  # keys that only some forms take, and those forms

    @property
    def form(self) -> str:
        return next(key for key in self.forms if getattr(self, key) is not None)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        fields = type(self).model_fields
        given = {key for key, field in fields.items() if getattr(self, key) != field.default}
        found = [key for key, others in self.forms.items() if given & {key, *others}]
        if len(found) != 1:
            choices = "; ".join(", ".join([key, *others]) for key, others in self.forms.items())
            raise ValueError(f"expected exactly one of these sets of keys: {choices}")
        for key in (found[0], *self.forms[found[0]]):
            if key not in given:
                raise ValueError(f"{key} is missing")
        for key, forms in self.options.items():
            if key in given and found[0] not in forms:
                raise ValueError(f"{key} goes with {' or '.join(forms)}, not with {found[0]}")
        return self


class LinearSystem(_Forms):
    forms: ClassVar = {"numerator": ("denominator",), "poles": ("gain",), "A": ("B", "C", "D")}
    options: ClassVar = {"zeros": ("poles",), "discrete": ("numerator", "poles", "A")}

    numerator: OneOrMore[float] | None = None
    denominator: OneOrMore[float] | None = None
    zeros: list[Root] = []
    poles: list[Root] | None = None
    gain: float | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    discrete: bool = False


class Notch(Table):
    frequency: Positive
    zero_damping: NotNegative
    pole_damping: Positive
    pole_frequency: Positive | None = None


class LowPass(Table):
    frequency: Positive
    damping: Positive | None = None


class Controller(LinearSystem):
    forms: ClassVar = LinearSystem.forms | {"kp": (), "bandwidth": ()}
    options: ClassVar = LinearSystem.options | dict.fromkeys(["ki", "kd", "derivative_cutoff"], ("kp",))
    options["design"] = ("bandwidth",)

    kp: float | None = None
    ki: float = 0.0
    kd: float = 0.0
    derivative_cutoff: Positive | None = None
    bandwidth: OneOrMore[Positive] | None = None
    design: Literal["pid", "lead"] = "pid"
    notches: list[Notch] = []
    low_pass: LowPass | None = None
    discretization: Discretization = "tustin"


class Mode(_Forms):
    forms: ClassVar = {"residue": (), "output": ("input",)}

    frequency: Positive
    damping: NotNegative
    residue: float | None = None
    output: OneOrMore[float | Name] | None = None
    input: OneOrMore[float | Name] | None = None


class FrequencyResponse(_Forms):
    forms: ClassVar = {"real": ("imaginary",), "magnitude_db": ("phase_deg",)}

    file: File
    frequency: Name = "frequency"
    real: OneOrMore[Name] | None = None
    imaginary: OneOrMore[Name] | None = None
    magnitude_db: OneOrMore[Name] | None = None
    phase_deg: OneOrMore[Name] | None = None


class Structure(LinearSystem):
    forms: ClassVar = {"mass": (), "builtin": (), "frequency_response": ()} | LinearSystem.forms
    options: ClassVar = LinearSystem.options | {"modes": ("mass",), "shapes": ("mass",), "properties": ("builtin",)}

    mass: Matrix | None = None
    modes: list[Mode] = []
    shapes: File | None = None
    builtin: Literal["paper_beam", "beam", "gantry"] | None = None
    properties: dict[str, int | float | list[float]] = {}
    frequency_response: FrequencyResponse | None = None
    delay_samples: int = Field(0, ge=0, le=MAX_DELAY_SAMPLES)
    discretization: Discretization = "zoh"


class Model(Structure):
    at: OneOrMore[float] | None = None


class Plant(Structure):
    noise: OneOrMore[NotNegative] = [0.0]
    resolution: OneOrMore[NotNegative] = [0.0]
    coulomb: OneOrMore[float] = [0.0]
    offset: OneOrMore[float] = [0.0]
