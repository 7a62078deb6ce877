"""From the rows of the store to trials and results, and from a user's traces to what is stored."""

import torch
from torch import Tensor

from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.records import Result, Trial
from gpsnap_torch.campaign.store import Arrays, Row
from gpsnap_torch.errors import InputError
from gpsnap_torch.limits import MAX_SAMPLE_VALUE
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import unstacked
from gpsnap_torch.tensors import ArrayLike, as_tensor


def trial_of(definition: Definition, row: Row) -> Trial:
    position, parameters, upcoming = (
        torch.from_numpy(row.asked[key].copy()) for key in ("position", "parameters", "upcoming")
    )
    move, force = _played(definition, row.asked)
    psi = definition.problem.psi if move is definition.reference else definition.basis.to_dense(move)
    reference, feedforward, basis = (tensor.to("cpu", copy=True) for tensor in (move.position, force, psi))
    return Trial(row.number, position, parameters, upcoming, reference, feedforward, basis)


def result_of(definition: Definition, row: Row, recordings: Tensor, history: str) -> Result:
    """The result of the trial in `row`, given its `recordings` `(count, samples, axes)`."""
    position, parameters, expected = (
        recordings.new_tensor(row.asked[key]) for key in ("position", "parameters", "expected")
    )
    error = recordings.mean(0)
    scatter = (recordings - error).square().mean(1).sum(0) / max(len(recordings) - 1, 1)
    noise, touring = (scatter / len(recordings)).sqrt(), definition.touring
    played = *_played(definition, row.asked), touring.run_in if touring else 0
    return Result(row.number, position, parameters, expected, error, noise, *played, history)


def recordings_in(definition: Definition, row: Row) -> Tensor:
    assert row.told is not None
    return definition.bounds.new_tensor(row.told["recordings"])


def as_recordings(definition: Definition, value: ArrayLike, trial: Trial, signal: str) -> Tensor:
    """One trace of `trial` or several, as `(count, samples, axes)`."""
    name = f"trial {trial.number}: {signal}"
    traces, shape = as_tensor(as_tensor(value, name).detach().cpu(), name), trial.reference.shape
    if traces.shape[-2:] != shape or traces.ndim > 3 or not traces.numel():
        short = "; the log is cut short, so record until the trial ends" * (
            traces.ndim > 1 and traces.shape[-2] < shape[0] and traces.shape[-1] == shape[1]
        )
        raise InputError(f"{name}: expected shape {tuple(shape)}, samples by axes, got {tuple(traces.shape)}{short}.")
    if traces.abs().max() > MAX_SAMPLE_VALUE:
        raise InputError(f"{name}: found a value of {traces.abs().max():.3g}, which no machine gives.")
    return traces.reshape(-1, *shape).to(definition.bounds)


def _played(definition: Definition, asked: Arrays) -> tuple[Reference, Tensor]:
    """The setpoint and the feedforward. A tour stores its own."""
    tensor = definition.bounds.new_tensor
    if "reference" not in asked:
        return definition.reference, definition.problem.psi @ tensor(asked["parameters"])
    return unstacked(tensor(asked["reference"]), definition.config.sample_time), tensor(asked["feedforward"])
