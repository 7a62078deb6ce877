"""The `[model]` table, whose keys `[plant]` shares."""

import math
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from gpsnap_torch.config.fields import File, Matrix, Name, NotNegative, OneOrMore, Pair, Positive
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
    forms: ClassVar = {"real": ("imaginary",), "magnitude_db": (), "magnitude": ()}
    options: ClassVar = dict.fromkeys(["phase_deg", "phase_rad"], ("magnitude_db", "magnitude"))

    file: File
    frequency: Name = "frequency"
    real: OneOrMore[Name] | None = None
    imaginary: OneOrMore[Name] | None = None
    magnitude_db: OneOrMore[Name] | None = None
    magnitude: OneOrMore[Name] | None = None
    phase_deg: OneOrMore[Name] | None = None
    phase_rad: OneOrMore[Name] | None = None
    coherence: OneOrMore[Name] | None = None
    unit: OneOrMore[Name] | None = None
    frequency_unit: Name | None = None
    band: Pair | None = None

    @property
    def columns(self) -> tuple[list[str], list[str]]:
        """The names of the real parts or magnitudes, and of the imaginary parts or phases."""
        return getattr(self, self.form), self.imaginary or self.phase_deg or self.phase_rad or []

    @model_validator(mode="after")
    def _complete(self) -> Self:
        first, second = self.columns
        if not second or (self.phase_deg and self.phase_rad):
            raise ValueError("a magnitude needs either phase_deg or phase_rad")
        if len(first) != len(second):
            raise ValueError("expected as many columns for one part as for the other")
        if math.isqrt(len(first)) ** 2 != len(first):
            raise ValueError(f"expected a square matrix of columns, row by row, got {len(first)}")
        if self.band and not 0 <= self.band[0] < self.band[1]:
            raise ValueError(f"band: expected [low, high] in Hz with low below high, got {self.band}")
        return self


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
