"""The assessment of a schedule that was learned from tours or logs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings.axis import WHOLE
from gpsnap_torch.learning.recordings.estimator import Estimate
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.findings import Finding

_BETTER = 0.9  # of the error with constant gains
_PIECES = 12

_IDLE = "On data left out of the fit, the schedule is no better than constant gains on {axis}."
ENOUGH = Finding(
    "constant gains",
    _IDLE,
    "What is left is noise, ringing or something that does not repeat, so constant gains will do.",
    "To gain more, soften the moves or raise the feedback's bandwidth.",
)
UNLEARNED = Finding(
    "unlearned",
    "{idle}The force on {axis} shows {forces}, which the basis lacks.",
    remedy="Start a campaign with {terms} in learning.basis.",
)


def assessment_of(estimate: Estimate, setpoint: Tensor, axes: Sequence[str]) -> Assessment:
    """`setpoint` `(samples, axes)` is that of the last recording."""
    stages, scored, error = estimate.stages, estimate.scored.nonzero()[:, 0], estimate.held_out[WHOLE]
    idle = [
        whole > _BETTER * constant > 0 for whole, constant in zip(stages[WHOLE], stages["constant gains"], strict=True)
    ]
    findings = []
    for k, axis in enumerate(estimate.axes):
        if forces := axis.unlearned:
            terms = [f'"{force}"' for force in forces]
            findings.append(UNLEARNED.on(axes, k).filled(idle=f"{_IDLE} " * idle[k], forces=forces, terms=terms))
        elif all(idle):
            findings.append(ENOUGH.on(axes, k))
    power = torch.stack([piece.square().mean(0) for piece in error[scored].tensor_split(_PIECES)])
    doubt = power.std(0) / power.mean(0).clamp_min(1e-300) / _PIECES**0.5 / 2
    span = slice(int(scored[0]), int(scored[-1]) + 1)
    traces = [(error[span].cpu().numpy(), setpoint[span].cpu().numpy())]
    return Assessment(
        stages, doubt.max().item(), max(a.removable for a in estimate.axes), traces=traces, findings=findings
    )
