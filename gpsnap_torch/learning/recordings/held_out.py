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
_ENDS, _RISE = (0.5, 1.45), (0.17, 0.24)  # the interval's factors, and their powers of the leap from what ran
_UNSURE = 1.9  # standard deviations of the posterior, for the upper end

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


def error_interval(estimate: Estimate, ran: Tensor, change: Tensor | None = None) -> Tensor:
    """The 90% interval `(axes, 2)` of the RMS error if the last recording's moves are played with the schedule.

    These very moves were in the fit, so the lower end starts from the error that the fit leaves. The upper one starts
    from the prediction p, and adds what the posterior does not know. But p holds along the motion that was recorded,
    and a new force changes that motion, as at every stop where friction takes hold. So both ends rise with the leap
    from the error that `ran`. The constants are calibrated on random machines.

    Args:
        ran: the RMS error of that recording, `(axes,)`.
        change: the RMS error that the change of force would cause by itself; by default all that p lacks of `ran`.
    """
    predicted = estimate.size(estimate.held_out[WHOLE])
    change = (ran.square() - predicted.square()).abs().sqrt() if change is None else change
    errors = torch.stack([estimate.fitted.minimum(predicted), predicted], -1).clamp_min(1e-300)
    ends = errors * ran.new_tensor(_ENDS) * (torch.hypot(errors, change[:, None]) / errors) ** ran.new_tensor(_RISE)
    ends[:, 0] = ends[:, 0].minimum(predicted)
    return torch.hypot(ends, ran.new_tensor([[0, _UNSURE * axis.unsure] for axis in estimate.axes]))


def _doubt(estimate: Estimate) -> Tensor:
    """The relative standard deviation `(axes,)` of the predicted error, from its scatter between stretches."""
    pieces = estimate.held_out[WHOLE][estimate.scored].tensor_split(_PIECES)
    power = torch.stack([piece.square().mean(0) for piece in pieces])
    return power.std(0) / power.mean(0).clamp_min(1e-300) / _PIECES**0.5 / 2


def assessment_of(estimate: Estimate, setpoint: Tensor, axes: Sequence[str], interval: Tensor | None) -> Assessment:
    """`setpoint` `(samples, axes)` is that of the last recording, and `interval` is from `error_interval`."""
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
    span = slice(int(scored[0]), int(scored[-1]) + 1)
    traces = [(error[span].cpu().numpy(), setpoint[span].cpu().numpy())]
    doubt, removable = _doubt(estimate).max().item(), max(axis.removable for axis in estimate.axes)
    ends = None if interval is None else interval.tolist()
    return Assessment(stages, doubt, removable, traces=traces, interval=ends, findings=findings)
