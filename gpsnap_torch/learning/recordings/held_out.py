"""The assessment of a schedule that was learned from tours or logs."""

from collections.abc import Sequence

import numpy as np

from gpsnap_torch.learning.recordings.estimator import Estimate
from gpsnap_torch.merit.assessment import Assessment

_BETTER = 0.9  # of the error with constant gains
_PIECES = 12
ENOUGH = "constant gains will do"


def assessment_of(estimate: Estimate, setpoint: np.ndarray, axes: Sequence[str]) -> Assessment:
    """`setpoint` `(samples, axes)` is that of the last recording."""
    stages, scored = estimate.stages, np.flatnonzero(estimate.scored)
    error = estimate.held_out["with scheduling"]
    warnings = []
    for k, (axis, unlearned) in enumerate(zip(axes, estimate.unlearned, strict=True)):
        name = f"axis {axis!r}" if len(axes) > 1 else "the axis"
        idle = stages["with scheduling"][k] > _BETTER * stages["constant gains"][k] > 0
        verdict = f"On data left out of the fit, the schedule is no better than constant gains on {name}. " * idle
        if unlearned:
            terms = " and ".join(f'"{term}"' for term in unlearned)
            warnings.append(
                f"{verdict}The force on {name} shows {' and '.join(unlearned)}, which the basis lacks. "
                f"Start a campaign with {terms} in learning.basis."
            )
        elif idle and all(
            a > _BETTER * b for a, b in zip(stages["with scheduling"], stages["constant gains"], strict=True)
        ):
            warnings.append(
                f"{verdict}What is left is noise, ringing or something that does not repeat, so {ENOUGH}. "
                "To gain more, soften the moves or raise the feedback's bandwidth."
            )
    power = np.array([np.mean(piece**2, 0) for piece in np.array_split(error[scored], _PIECES)])
    doubt = power.std(0, ddof=1) / power.mean(0).clip(1e-300) / np.sqrt(_PIECES) / 2
    span = slice(scored[0], scored[-1] + 1)
    return Assessment(stages, float(doubt.max()), estimate.removable, warnings, [(error[span], setpoint[span])])
