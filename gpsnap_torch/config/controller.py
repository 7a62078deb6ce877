"""The `[controller]` table."""

from typing import ClassVar, Literal

from gpsnap_torch.config.fields import NotNegative, OneOrMore, Positive, Table
from gpsnap_torch.config.forms import Discretization, LinearSystem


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
