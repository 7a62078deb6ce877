"""`learn`: from a machine's own logs to a schedule, with what to expect of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TypeAlias

import numpy as np
import torch

from gpsnap_torch.axes import as_list, default_axes, positive_numbers
from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.identification import faults
from gpsnap_torch.identification.excitation import unexcited, unseen_kinds
from gpsnap_torch.identification.intake import take_in
from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.identification.reading import Layout, Source
from gpsnap_torch.learning.logs import advice
from gpsnap_torch.learning.logs.campaign_file import campaign_tables, motion_keys
from gpsnap_torch.learning.logs.fitting import recordings_of, scope_of
from gpsnap_torch.learning.logs.judging import propose
from gpsnap_torch.learning.logs.result import GAINS, Evidence, Tuning, by_axis
from gpsnap_torch.learning.recordings.estimator import Estimate
from gpsnap_torch.learning.recordings.held_out import assessment_of
from gpsnap_torch.merit.gauge import Gauge
from gpsnap_torch.merit.units import Units
from gpsnap_torch.motion import plan_move
from gpsnap_torch.schedule.drive import Drive
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.tensors import Device, as_tensor, available_device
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
    return _learned(closed, layout, given_periods, notes, terms, kernel, place)


def _learned(
    closed: list[ClosedRun],
    layout: Layout,
    periods: list[float] | None,
    notes: list[str],
    terms: OwnTerms | None,
    kernel: KernelChoice,
    device: torch.device,
) -> Tuning:
    last, runs = closed[-1], [entry.run for entry in closed]
    count = last.run.force.shape[1]
    axes = default_axes(count)
    travels = [any(faults.moves(run, k) for run in runs) for k in range(count)]
    along = [sum(travels[:k]) if travels[k] else None for k in range(count)]
    missing = [unexcited(runs, k) for k in range(count)]
    recordings = recordings_of(closed, sum(travels), device)
    setpoints = [(r.setpoint or r).position.cpu().numpy() for r in recordings]
    motion, further = motion_keys(runs, setpoints, axes, travels), np.concatenate([run.variables for run in runs])
    ranges = motion["positions"] | {
        name: [x.min(), x.max()] for name, x in zip(last.run.variable_names, further.T, strict=True)
    }
    scope = scope_of(
        last, axes, along, as_tensor(list(ranges.values()), "positions").to(device), missing, periods, terms, kernel
    )
    scope = replace(scope, unseen=unseen_kinds(setpoints))
    limits = {name: values for name, values in motion["reference"].items() if name != "along"}
    typical = plan_move(**limits, sample_time=last.run.step, settle=0.05, device=device)  # within what the logs reached

    def schedule_from(found: Estimate, forecast: Forecast | None = None) -> Schedule:
        basis = found.scope.basis
        return found.schedule(
            Setup(basis.names, tuple(ranges), scope.bounds, kernel, "auto", (), Drive(basis, typical), forecast)
        )

    best, proposed, improves, weak = propose(
        recordings, scope, scope.bounds.new_tensor(last.run.feedforward), schedule_from
    )

    for column in weak:
        missing[column.axis].append(column.term)
    rotary = {axis: "rad" if turns else "m" for axis, turns in zip(axes, last.run.rotary, strict=True)}
    units = Units.guess(axes, list(ranges), rotary)
    units = replace(
        units,
        variables=dict(units.variables) | dict(zip(last.run.variable_names, last.run.variable_units, strict=True)),
    )
    gauge = Gauge(last.run.step, motion["reference"]["distance"], units)
    assessment, error = (
        assessment_of(best, torch.from_numpy(setpoints[-1]), axes),
        best.size(scope.bounds.new_tensor(last.run.error)).cpu().numpy(),
    )
    span = slice(*np.flatnonzero(best.scored.cpu())[[0, -1]] + [0, 1])
    warnings = [*advice.warnings(last), *advice.on_the_moves(setpoints, best, axes) * (improves is not False)]
    forecast = Forecast(gauge.units, None, None, None, warnings, last.run.force_unit, advice.role(last, improves))
    peaks = np.max([np.abs(run.force[run.known]).max(0) for run in runs], axis=0).tolist()
    forecast = replace(forecast, peak_force=peaks, own_gains=[drive.terms for drive in last.drives])
    if last.loop:
        expected = assessment.stages["with scheduling"] if improves else error.tolist()
        forecast = replace(forecast, error=expected, response=last.loop.process_sensitivity, setpoint=setpoints[-1])
        forecast = replace(forecast, interval=assessment.interval if improves else None)
    evidence = Evidence(
        logs=list(dict.fromkeys(run.path.name for run in runs)),
        seconds=sum(len(run.known) * run.step for run in runs),
        gauge=gauge,
        ran=(last.run.error[span], setpoints[-1][span]) if layout.reference else None,
        assessment=assessment,
        loop=last.loop,
        forecast=forecast,
        advice=advice.on_the_drive(last, gauge),
    )
    schedule = schedule_from(proposed, forecast)
    found_periods, amplitudes = _cogging(schedule)
    return Tuning(
        schedule=schedule,
        gains={name: by_axis(axis.gains.get(name, [0.0])[0] for axis in proposed.axes) for name in GAINS},
        periods=by_axis(found_periods),
        amplitudes=by_axis(amplitudes),
        error=by_axis(error) if layout.reference else None,
        predicted={name: by_axis(sizes) for name, sizes in assessment.stages.items() if last.loop},
        improves=improves,
        left_out=advice.left_out(missing, axes),
        campaign=campaign_tables(last, layout, axes, motion, periods) if last.loop else None,
        warnings=warnings,
        notes=list(dict.fromkeys([*notes, *advice.on_the_fit(last, layout.sample_time)])),
        _evidence=evidence,
    )


def _cogging(schedule: Schedule) -> tuple[list[list[float]], list[list[float]]]:
    """Each axis's periods and their amplitudes, strongest first."""
    periods, amplitudes = [], []
    for forces in schedule.drive.forces:
        sizes = forces.waves(schedule.positions).abs().median(0).values.cpu().numpy()
        order = np.argsort(-sizes)
        periods.append([float(forces.cogging.periods[k]) for k in order if forces.cogging])
        amplitudes.append(sizes[order].tolist())
    return periods, amplitudes
