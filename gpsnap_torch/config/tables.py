"""The keys of a configuration and their defaults. docs/configuration.md says what each means."""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from gpsnap_torch.config.controller import Controller
from gpsnap_torch.config.fields import Count, File, Name, NotNegative, OneOrMore, Pair, Positive, Table
from gpsnap_torch.config.plant import Plant
from gpsnap_torch.config.specification import Specification, UnitNames
from gpsnap_torch.config.systems import Model
from gpsnap_torch.errors import suggest
from gpsnap_torch.limits import MAX_AXES, MAX_TRIALS, MAX_VARIABLES
from gpsnap_torch.logs import LogLayout

Mask: TypeAlias = Literal["full", "diagonal"] | list[list[bool | Literal[0, 1]]]
ACQUISITIONS = ("variance", "integrated_variance", "mutual_information")


class Move(Table):
    distance: OneOrMore[float]
    velocity: OneOrMore[Positive]
    acceleration: OneOrMore[Positive]
    jerk: OneOrMore[Positive]
    snap: OneOrMore[Positive]
    lead_in: NotNegative = 0.0
    settle: NotNegative = 0.0
    start: OneOrMore[NotNegative] | None = None
    integration: Literal["exact", "euler"] = "exact"
    along: OneOrMore[str] | None = None
    longest_trial: Positive = 10.0
    job: File | None = None


class Learning(Table):
    basis: OneOrMore[Name] = ["acceleration", "snap"]
    max_trials: int = Field(default=16, ge=1, le=MAX_TRIALS)
    min_gain: Annotated[Positive, Field(lt=1)] | None = None
    seed: int = Field(default=0, ge=0, lt=2**32)
    tolerance: Positive | None = None
    relative_tolerance: Positive | None = None
    structure: Mask | dict[str, Mask] = "full"
    error_weights: OneOrMore[Positive] | None = None
    preview_shifts: OneOrMore[int] | None = None
    preview_regularization: NotNegative = 1e-2
    periods: list[Positive] | list[list[Positive]] | None = None
    method: Literal["adaptive", "paper"] = "adaptive"
    trials_per_position: Count = 7
    force_weight: NotNegative = 0.0
    change_weight: NotNegative = 0.0

    @model_validator(mode="after")
    def _no_idle_keys(self) -> Self:
        of_other = {
            "adaptive": ("trials_per_position", "force_weight", "change_weight"),
            "paper": ("min_gain", "tolerance", "relative_tolerance", "preview_regularization"),
        }
        for key in of_other[self.method]:
            if getattr(self, key) != Learning.model_fields[key].default:
                raise ValueError(f"{key} has no effect with method = {self.method!r}")
        if self.preview_shifts and "preview" not in self.basis:
            raise ValueError("preview_shifts has no effect unless the basis lists 'preview'")
        if self.periods is not None and "cogging" not in self.basis:
            raise ValueError("periods has no effect unless the basis lists 'cogging'")
        return self


class Placement(Table):
    strategy: Literal[
        "variance", "integrated_variance", "mutual_information", "equispaced", "chebyshev", "sobol", "random"
    ] = "variance"
    count: Annotated[Count, Field(le=MAX_TRIALS)] | None = None
    batch: Annotated[Count, Field(le=100)] = 1
    allowed: OneOrMore[OneOrMore[float]] | None = None


class GaussianProcess(Table):
    kernel: Literal["rbf", "matern", "matern32", "rq"] = "rbf"
    mean: Literal["auto", "zero"] = "auto"
    constant: list[Name] = []


class Safety(Table):
    force_limit: OneOrMore[Positive] | None = None


class Config(Table):
    sample_time: Positive
    axes: Annotated[OneOrMore[Name], Field(max_length=MAX_AXES)] | None = None
    positions: dict[Name, Pair] = Field(min_length=1, max_length=MAX_VARIABLES)
    reference: Move | None = None
    controller: OneOrMore[Controller] | None = None
    model: Model | None = None
    plant: Plant | None = None
    learning: Learning = Learning()
    placement: Placement = Placement()
    gp: GaussianProcess = GaussianProcess()
    safety: Safety = Safety()
    specification: Specification = Specification()
    units: UnitNames = {}
    log: LogLayout = LogLayout()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.axes and len({name.casefold() for name in self.axes}) < len(self.axes):
            raise ValueError(f"axes: expected different names, got {self.axes}")
        for name, (low, high) in self.positions.items():
            if not low < high:
                raise ValueError(f"positions.{name}: expected [low, high] with low below high, got [{low}, {high}]")
        travelled = [name for name in (self.reference and self.reference.along) or [] if name]
        for name in travelled:
            if name not in self.positions:
                raise ValueError(f"reference.along: {name!r} is not in [positions]; {suggest(name, self.positions)}")
            if travelled.count(name) > 1:
                raise ValueError(f'reference.along: only one axis can travel along {name!r}; give the others ""')
        ranges = list(self.positions.values())
        for position in self.placement.allowed or []:
            if len(position) != len(ranges) or not all(a <= x <= b for x, (a, b) in zip(position, ranges, strict=True)):
                raise ValueError(f"placement.allowed: expected positions within {self.positions}, got {position}")
        if self.model and self.model.at and len(self.model.at) != len(ranges):
            raise ValueError(f"model.at: expected one number for each of {list(self.positions)}, got {self.model.at}")
        return self
