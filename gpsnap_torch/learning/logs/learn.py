"""`learn`: from a machine's own logs to a schedule, with what to expect of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TypeAlias

import numpy as np
import torch

from gpsnap_torch.axes import as_list, positive_numbers
from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.identification.intake import take_in
from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.identification.reading import Layout, Source
from gpsnap_torch.learning.logs import advice
from gpsnap_torch.learning.logs.campaign_file import campaign_tables
from gpsnap_torch.learning.logs.fitting import Fit, Wishes
from gpsnap_torch.learning.logs.gains import GAINS, cogging_of, terms_of, uncertainties
from gpsnap_torch.learning.logs.judging import propose
from gpsnap_torch.learning.logs.origins import aligned
from gpsnap_torch.learning.logs.result import Evidence, Tuning, by_axis
from gpsnap_torch.learning.recordings.axis import WHOLE
from gpsnap_torch.learning.recordings.held_out import assessment_of
from gpsnap_torch.merit.findings import Finding, sentences
from gpsnap_torch.merit.gauge import Gauge
from gpsnap_torch.merit.units import Units
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.tensors import Device, available_device
from gpsnap_torch.terms.term import OwnTerms

Names: TypeAlias = str | Sequence[str]
Numbers: TypeAlias = float | Sequence[float]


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
    gains = positive_numbers(force_gain, "--force-gain", signed=True)
    sizes = positive_numbers(count_size, "--count-size", signed=True)
    positive_numbers(sample_time, "--sample-time")
    given_periods = None if periods is None else positive_numbers(periods, "--period")
    units = [part.strip() for entry in as_list(unit) for part in entry.split(",")]
    channels = as_list(position), as_list(force), as_list(reference), as_list(feedforward)
    further = (
        positive_numbers(counts_per_turn, "--counts-per-turn", signed=True),
        as_list(variables),
        as_list(motor_position),
    )
    if motor_position and not reference:
        raise InputError("--motor-position serves to find the controller, which needs --reference too.")
    layout = Layout(*channels, gains, units, sizes, time, time_unit, sample_time, encoding, decimal, *further)
    notes: list[str] = []
    place = available_device(device)
    progress("Reading the logs and finding the controller")
    closed = take_in(sources, layout, notes)
    progress("Learning the feedforward")
    fit, findings = _fitted(closed, Wishes(given_periods, terms, kernel, place))
    return _learned(fit, layout, findings, notes)


def _fitted(closed: list[ClosedRun], wishes: Wishes) -> tuple[Fit, list[Finding]]:
    """Fits again if the logs turn out to have different origins, or the last one an upset."""
    fit = Fit(closed, wishes)
    moved, findings = aligned(closed, fit.recordings, fit.scope)
    fit = Fit(moved, wishes) if findings else fit
    if (last := fit.without_upsets()) is not fit.closed[-1]:
        fit = Fit([*fit.closed[:-1], last], wishes)
    return fit, findings


def _learned(fit: Fit, layout: Layout, findings: list[Finding], notes: list[str]) -> Tuning:
    last, runs, axes, setpoints = fit.closed[-1], [entry.run for entry in fit.closed], fit.axes, fit.setpoints
    (best, stages, weak), proposed, improves, interval = propose(fit)
    missing = [[*own, *more, *axis.impossible] for own, more, axis in zip(fit.missing, weak, best.axes, strict=True)]
    rotary = {axis: "rad" if turns else "m" for axis, turns in zip(axes, last.run.rotary, strict=True)}
    units = Units.guess(axes, list(fit.ranges), rotary)
    further = dict(zip(last.run.variable_names, last.run.variable_units, strict=True))
    gauge = Gauge(
        last.run.step, fit.motion["reference"]["distance"], replace(units, variables={**units.variables, **further})
    )
    assessment = assessment_of(best, torch.from_numpy(setpoints[-1]), axes, interval)
    ran, span = (
        best.size(fit.scope.bounds.new_tensor(last.run.error)).tolist(),
        slice(*np.flatnonzero(best.scored.cpu())[[0, -1]] + [0, 1]),
    )

    excluded = advice.excluded(runs)
    findings = [*findings, *advice.on_the_result(best, stages, excluded)]
    warnings = [*advice.warnings(last), *sentences(findings)]
    warnings += advice.on_the_moves(setpoints, best, axes) * (improves is not False)
    forecast = Forecast(gauge.units, None, None, None, warnings, last.run.force_unit, advice.role(last, improves))
    # A cascade takes most of an added force away again, so the schedule's force may be far above the drive's output.
    forces = [*(run.force[run.known] for run in runs), fit.force(proposed).cpu().numpy()[last.run.known]]
    peaks = np.abs(np.concatenate(forces)).max(0).tolist()
    forecast = replace(forecast, peak_force=peaks, own_gains=[drive.terms for drive in last.drives])
    if last.loop:
        forecast = replace(forecast, error=assessment.stages[WHOLE] if improves else ran, interval=assessment.interval)
        forecast = replace(forecast, response=last.loop.process_sensitivity, setpoint=setpoints[-1])
    evidence = Evidence(
        logs=list(dict.fromkeys(run.path.name for run in runs)),
        seconds=sum(len(run.known) * run.step for run in runs),
        gauge=gauge,
        ran=((last.run.error * best.scored.cpu().numpy()[:, None])[span], setpoints[-1][span])
        if layout.reference
        else None,
        assessment=assessment,
        loop=last.loop,
        forecast=forecast,
        advice=advice.on_the_drive(last, gauge),
        upset=[run for run in runs if np.any(run.upset)],
    )
    schedule = fit.schedule(proposed, forecast)
    (periods, amplitudes), terms = cogging_of(schedule), terms_of(schedule)
    sigmas = list(map(uncertainties, best.axes, fit.unexplained, missing))
    shown = terms if improves else terms_of(fit.schedule(best))
    return Tuning(
        schedule=schedule,
        gains={name: by_axis(axis.gains.get(name, [0.0])[0] for axis in proposed.axes) for name in GAINS},
        periods=by_axis(periods),
        amplitudes=by_axis(amplitudes),
        error=by_axis(ran) if layout.reference else None,
        predicted={name: by_axis(sizes) for name, sizes in assessment.stages.items() if last.loop},
        improves=improves,
        left_out=advice.left_out(missing, axes),
        campaign=campaign_tables(last, layout, axes, fit.motion, fit.wishes.periods, shown) if last.loop else None,
        warnings=warnings,
        notes=list(dict.fromkeys([*notes, *advice.on_the_fit(last, layout.sample_time), *sentences(findings, "note")])),
        _evidence=evidence,
        uncertainty={name: by_axis(own[name] for own in sigmas) for name in GAINS},
        error_interval=assessment.interval and by_axis(assessment.interval),
        terms=by_axis(terms),
        excluded=excluded,
    )
