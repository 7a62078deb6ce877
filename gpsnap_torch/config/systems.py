"""The `[model]` table, whose keys `[plant]` shares."""

from typing import ClassVar, Literal

from pydantic import Field

from gpsnap_torch.config.fields import File, Matrix, Name, NotNegative, OneOrMore, Positive
from gpsnap_torch.config.forms import Discretization, Forms, LinearSystem
from gpsnap_torch.limits import MAX_DELAY_SAMPLES


class Mode(Forms):
    forms: ClassVar = {"residue": (), "output": ("input",)}

    frequency: Positive
    damping: NotNegative
    residue: float | None = None
    output: OneOrMore[float | Name] | None = None
    input: OneOrMore[float | Name] | None = None


class FrequencyResponse(Forms):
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
