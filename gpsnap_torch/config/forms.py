"""Tables that are written in one of several forms, and the forms of a linear system."""

from typing import ClassVar, Literal, Self

from pydantic import model_validator

from gpsnap_torch.config.fields import Matrix, OneOrMore, Root, Table

Discretization = Literal["zoh", "tustin", "backward"]


class Forms(Table):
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


class LinearSystem(Forms):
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
