"""The `[specification]` and `[units]` tables. docs/results.md says what each key means."""

from typing import Annotated, Self, TypeAlias

from pydantic import StringConstraints, model_validator

from gpsnap_torch.config.fields import Name, NotNegative, OneOrMore, Positive, Table
from gpsnap_torch.limits import MAX_UNIT_LENGTH

UnitNames: TypeAlias = dict[Name, Annotated[str, StringConstraints(strip_whitespace=True, max_length=MAX_UNIT_LENGTH)]]


class Specification(Table):
    band: OneOrMore[Positive] | None = None
    window: Positive | None = None
    peak: OneOrMore[Positive] | None = None
    rms: OneOrMore[Positive] | None = None
    settling_time: OneOrMore[NotNegative] | None = None
    moving_average: OneOrMore[Positive] | None = None
    moving_deviation: OneOrMore[Positive] | None = None

    @property
    def limits(self) -> dict[str, list[float]]:
        """The figures that are bounded; empty if the table only says how to measure."""
        return self.model_dump(exclude={"band", "window"}, exclude_none=True)

    @model_validator(mode="after")
    def _limits_say_how_they_are_measured(self) -> Self:
        if self.settling_time and not self.band:
            raise ValueError("settling_time needs band, the error within which the axis counts as settled")
        if (self.moving_average or self.moving_deviation) and not self.window:
            raise ValueError("moving_average and moving_deviation need window, the seconds that they span")
        return self
