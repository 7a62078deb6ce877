"""What the trials say about a schedule. This module does not use torch."""

from dataclasses import dataclass, field

import numpy as np

from gpsnap_torch.merit.findings import Finding, sentences


@dataclass(frozen=True, eq=False)
class Assessment:
    """A schedule, checked on data that it was not fitted to. Every error here is predicted, not measured.

    Attributes:
        stages: the RMS error of each axis as terms are added, in this order: "constant gains", then those of
            "with friction", "with cogging" and "with scheduling" that apply. Empty while the data are too few.
        doubt: the relative standard deviation of the last stage's error.
        gain: the fraction of that error that further trials could still remove; None while it is unknown.
        warnings: sentences that each say what is wrong, the likely cause and the remedy. They follow from
            `findings`, if those are given.
        traces: errors to expect with the schedule, each `(samples, axes)`, beside the reference that each follows.
        interval: for each axis `[low, high]`, the 90% interval of the RMS error if the last recording's moves are
            played again with this schedule, once the loop has settled; None if it is unknown.
        findings: the records behind `warnings`, and any advice or notes.
    """

    stages: dict[str, list[float]] = field(default_factory=dict)
    doubt: float | None = None
    gain: float | None = None
    warnings: list[str] = field(default_factory=list)
    traces: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list, repr=False)
    interval: list[list[float]] | None = None
    findings: list[Finding] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.findings is not None:
            object.__setattr__(self, "warnings", sentences(self.findings))
