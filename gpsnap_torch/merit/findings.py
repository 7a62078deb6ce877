"""What the user should know, as records that code can test, and the one place that words them.

Declare a finding once, with blanks, and fill it in where it is found:

    FEW = Finding("few moves", "{axis} makes {count:move}.", remedy="Record {least} or more.")
    str(FEW.on(["x", "y"], 1).filled(count=2, least=10))  # "Axis 'y' makes 2 moves. Record 10 or more."
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias

from gpsnap_torch.merit.wording import counted, listed, number, percent, quantity, times

Severity: TypeAlias = Literal["warning", "advice", "note"]


@dataclass(frozen=True)
class Finding:
    """`str` gives its sentences.

    Attributes:
        kind: a word or two by which code knows it, however it is worded.
        problem: what is wrong. This and the next two are whole sentences, or empty.
        cause: what probably lies behind that.
        remedy: what to do.
        severity: a "warning" must be heeded before the schedule is used, "advice" would gain more, a "note" informs.
        axis: the one that it concerns; None for a machine with one axis, or for all. It fills the blank `{axis}`.
    """

    kind: str
    problem: str
    cause: str = ""
    remedy: str = ""
    severity: Severity = "warning"
    axis: str | None = None

    def on(self, axes: Sequence[str], index: int) -> Self:
        return replace(self, axis=axes[index] if len(axes) > 1 else None)

    def filled(self, **values: Any) -> Self:
        """With `values` in the blanks of those names. Other braces, as in a user's file name, stay as they are.

        A pair `(1.8e-5, "m")` becomes "18.0 µm", a list of words "a, b and c", and a float gets three digits.
        `{share:%}` gives "12%", `{ratio:x}` "3.50×", and `{count:move}` "2 moves".
        """

        def fill(blank: re.Match[str]) -> str:
            return _worded(values[blank[1]], blank[2]) if blank[1] in values else blank[0]

        problem, cause, remedy = (re.sub(r"\{(\w+):?([^{}]*)\}", fill, text) for text in self._parts)
        return replace(self, problem=problem, cause=cause, remedy=remedy)

    def __str__(self) -> str:
        name = "the axis" if self.axis is None else f"axis {self.axis!r}"
        parts = (re.sub(r"^\{axis\}", lambda _: name[0].upper() + name[1:], text) for text in self._parts if text)
        return " ".join(parts).replace("{axis}", name)

    @property
    def _parts(self) -> tuple[str, str, str]:
        return self.problem, self.cause, self.remedy


def sentences(findings: Iterable[Finding], severity: Severity = "warning") -> list[str]:
    """Those of one `severity` in words, each once."""
    return list(dict.fromkeys(str(finding) for finding in findings if finding.severity == severity))


def _worded(value: Any, form: str) -> str:
    if form:
        return percent(value) if form == "%" else times(value) if form == "x" else counted(value, form)
    if isinstance(value, tuple):
        return quantity(*value)
    return listed(value) if isinstance(value, list) else number(value) if isinstance(value, float) else str(value)
