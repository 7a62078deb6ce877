"""`learn`: from a machine's own logs to a schedule, with what to expect of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import torch

from gpsnap_torch.axes import as_list, positive_numbers
from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.identification.intake import take_in
from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.identification.reading import Layout, Source
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.learning.logs import advice
from gpsnap_torch.learning.logs.campaign_file import by_axis, campaign_tables
from gpsnap_torch.learning.logs.fitting import Fit, Wishes
from gpsnap_torch.learning.logs.gains import GAINS, cogging_of, terms_of, uncertainties
from gpsnap_torch.learning.logs.judging import propose
from gpsnap_torch.learning.logs.origins import aligned
from gpsnap_torch.learning.logs.result import Evidence, Tuning
from gpsnap_torch.learning.recordings.axis import WHOLE
from gpsnap_torch.learning.recordings.held_out import assessment_of
from gpsnap_torch.merit.findings import Finding, sentences
from gpsnap_torch.merit.gauge import Gauge
from gpsnap_torch.merit.units import Units
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.tensors import Device, available_device
from gpsnap_torch.terms.term import OwnTerms

Names: TypeAlias = str | Sequence[str]
Numbers: TypeAlias = float | str | Sequence[float] | Sequence[str]


def learn(
    logs: Source | Sequence[Source],
    *,
    position: Names = "position",
    force: Names = "force",
    reference: Names | None = None,
    feedforward: Names | None = None,
    force_gain: Numbers | None = None,
    unit: Names | None = None,
    count_size: Numbers | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    sample_time: float | None = None,
    periods: Numbers | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    counts_per_turn: Numbers | None = None,
    variables: Names | None = None,
    terms: OwnTerms | None = None,
    kernel: KernelChoice = "rbf",
    device: Device = "cpu",
    motor_position: Names | None = None,
    progress: Callable[[str], object] = lambda stage: None,
) -> Tuning:
    """Learn θ(x), cogging and friction from logs of any moves. Channels, units and gains are one, or one per axis.

    Args:
        logs: files of any format that `read_log` takes, or arrays by name. The latest comes last.
        position: the channel of the measured position.
        force: of the drive's whole output, feedback and feedforward. A current or a speed command will do.
        reference: of the setpoint. With it the controller is found, and the error is predicted.
        feedforward: of the force that the schedule is to replace. Without it, the schedule adds to what ran last.
        force_gain: N or N·m per logged unit of force and feedforward.
        unit: of position and setpoint, where the file states none. Default: SI.
        count_size: m or rad per count.
        time, time_unit, encoding, decimal: as for `read_log`.
        sample_time: of the servo, s, if the logger is slower or the log has no time.
        periods: of the cogging, if they are known.
        counts_per_turn: of a rotary encoder, in place of `count_size`.
        variables: further channels to schedule on, such as another axis, a payload or a temperature.
        terms: your own, by name: each a `Term`, or a function that gives a further signal of the basis.
        kernel: the prior of each coefficient over position; a name or a GPyTorch kernel, as for `Schedule.fit`.
        motor_position: the channel of the motor's own encoder, in any unit, if a dual loop takes its speed from there.
        progress: called with a few words as each stage begins.
    """
    sources = [logs] if isinstance(logs, str | PathLike | Mapping) else list(logs)
    if not (sources and position and force):
        raise InputError("expected at least one log, and the channels of its position and its force.")
    if motor_position and not reference:
        raise InputError("--motor-position serves to find the controller, which needs --reference too.")
    positive_numbers(sample_time, "--sample-time")
    layout = Layout(
        position=as_list(position),
        force=as_list(force),
        reference=as_list(reference),
        feedforward=as_list(feedforward),
        motor=as_list(motor_position),
        variables=as_list(variables),
        unit=_entries(unit),
        force_gain=positive_numbers(_entries(force_gain), "--force-gain", signed=True),
        count_size=positive_numbers(_entries(count_size), "--count-size", signed=True),
        counts_per_turn=positive_numbers(_entries(counts_per_turn), "--counts-per-turn", signed=True),
        sample_time=sample_time,
        file={"time": time, "time_unit": time_unit, "encoding": encoding, "decimal": decimal},
    )
    given_periods = None if periods is None else positive_numbers(_entries(periods), "--period")
    wishes = Wishes(given_periods, terms, kernel, available_device(device))
    notes: list[str] = []
    progress("Reading the logs and finding the controller")
    closed = take_in(sources, layout, notes)
    progress("Learning the feedforward")
    return _learned(*_fitted(closed, wishes), layout, notes)


def _entries(value: Any) -> list[Any]:
    """As `as_list`, with text split at its commas."""
    parts = (map(str.strip, entry.split(",")) if isinstance(entry, str) else [entry] for entry in as_list(value))
    return list(chain(*parts))


def _fitted(closed: list[ClosedRun], wishes: Wishes) -> tuple[Fit, list[Finding]]:
    """Fits again if the logs turn out to have different origins, or the last one an upset."""
    fit = Fit(closed, wishes)
    moved, findings = aligned(closed, fit.recordings, fit.scope)
    fit = Fit(moved, wishes) if findings else fit
    if (last := fit.without_upsets()) is not fit.closed[-1]:
        fit = Fit([*fit.closed[:-1], last], wishes)
    return fit, findings


def _learned(fit: Fit, findings: list[Finding], layout: Layout, notes: list[str]) -> Tuning:
    last, runs, axes, setpoint = fit.closed[-1], [entry.run for entry in fit.closed], fit.axes, fit.setpoints[-1]
    (best, stages, weak), proposed, improves, interval = propose(fit)
    held = [[term for term in axis.impossible if term != "coulomb"] for axis in best.axes]  # friction has other signals
    missing = [[*own, *more, *zero] for own, more, zero in zip(fit.missing, weak, held, strict=True)]
    assessment, units = assessment_of(best, torch.from_numpy(setpoint), axes, interval), _units(last.run, fit)
    error, scored = best.size(fit.scope.bounds.new_tensor(last.run.error)).tolist(), best.scored.cpu().numpy()
    span = slice(*np.flatnonzero(scored)[[0, -1]] + [0, 1])
    ran = ((last.run.error * scored[:, None])[span], setpoint[span]) if layout.reference else None
    findings = [*advice.on_the_loop(last, layout.sample_time), *findings]
    findings += advice.on_the_result(best, stages, runs, fit.setpoints, fit.missing, improves is not False)

    # A cascade takes most of an added force away again, so the schedule's force may be far above the drive's output.
    forces = [*(run.force[run.known] for run in runs), fit.force(proposed).cpu().numpy()[last.run.known]]
    forecast = Forecast(
        units,
        warnings=sentences(findings),
        force_units=last.run.force_unit,
        role=advice.role(last, improves),
        peak_force=np.abs(np.concatenate(forces)).max(0).tolist(),
        own_gains=[drive.terms for drive in last.drives],
    )
    campaign = None
    if last.loop:
        forecast = replace(
            forecast, error=assessment.stages[WHOLE] if improves else error, interval=assessment.interval
        )
        forecast = replace(forecast, response=last.loop.process_sensitivity, setpoint=setpoint)
        motion, kept = fit.motion | {"positions": fit.ranges}, terms_of(fit.schedule(best))
        campaign = campaign_tables(last, layout, units, motion, fit.wishes.periods, kept)
    schedule, gauge = fit.schedule(proposed, forecast), Gauge(last.run.step, fit.motion["reference"]["distance"], units)
    (periods, amplitudes), sigmas = cogging_of(schedule), list(map(uncertainties, best.axes, fit.unexplained, missing))
    return Tuning(
        schedule=schedule,
        gains={name: by_axis(axis.gains.get(name, [0.0])[0] for axis in proposed.axes) for name in GAINS},
        periods=by_axis(periods),
        amplitudes=by_axis(amplitudes),
        error=by_axis(error) if ran else None,
        predicted={name: by_axis(sizes) for name, sizes in assessment.stages.items() if last.loop},
        improves=improves,
        left_out=advice.left_out(missing, axes),
        campaign=campaign,
        warnings=sentences(findings),
        notes=list(dict.fromkeys([*notes, *sentences(findings, "note")])),
        _evidence=Evidence(runs, gauge, ran, assessment, last.loop, forecast.role, findings),
        uncertainty={name: by_axis(own[name] for own in sigmas) for name in GAINS},
        error_interval=assessment.interval and by_axis(assessment.interval),
        terms=by_axis(terms_of(schedule)),
        excluded=advice.excluded(runs),
    )


def _units(run: Run, fit: Fit) -> Units:
    axes = {axis: "rad" if turns else "m" for axis, turns in zip(fit.axes, run.rotary, strict=True)}
    further = dict(zip(run.variable_names, run.variable_units, strict=True))
    forces = {axis: unit for axis, unit in zip(fit.axes, run.force_unit, strict=True) if unit}
    return Units(axes, {name: (axes | further)[name] for name in fit.ranges}, forces)
