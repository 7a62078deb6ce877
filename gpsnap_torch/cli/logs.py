"""`gpsnap inspect` and `gpsnap identify`."""

import math
from dataclasses import asdict
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpsnap_torch.axes import positive_numbers
from gpsnap_torch.cli.output import Json, print_json, print_table, say
from gpsnap_torch.errors import InputError, about

if TYPE_CHECKING:
    from gpsnap_torch.logs import Channel

LogFile = Annotated[
    Path, typer.Argument(metavar="LOG", help="Text, MATLAB, NumPy, TDMS, MDF, UFF or Excel.", readable=False)
]
Time = Annotated[str | None, typer.Option(help="The time channel. Default: the one named time or t.")]
TimeUnit = Annotated[str | None, typer.Option(help="s, ms, us, ns or day, where the file states none. Default: s.")]
Encoding = Annotated[str | None, typer.Option(help="Of a text file, such as cp1251. Default: detected.")]
TURN = "Of a rotary encoder, for positions in counts."
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, '.' or ','. Default: detected.")]


def inspect(
    log: LogFile,
    time: Time = None,
    time_unit: TimeUnit = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    as_json: Json = False,
) -> None:
    """Show the channels of a log: length, rate, unit and range."""
    from gpsnap_torch.logs import read_log
    from gpsnap_torch.logs.channels.units import format_seconds

    channels = read_log(log, time=time, time_unit=time_unit, encoding=encoding, decimal=decimal)
    for label, content in channels.unreadable.items():
        say(f"Left out: {label!r} holds {content}.", error=True)
    for note in channels._notes:
        say(f"Note: {note}", error=True)
    for name, channel in channels.items():
        if channel.doubt:
            say(f"Note: {name!r} {channel.doubt}.", error=True)
    summaries = {name: _summary(channel) for name, channel in channels.items()}
    if as_json:
        print_json(summaries)
        return
    rows = [
        [
            name,
            summary["unit"] or "-",
            str(summary["samples"]),
            format_seconds(summary["sample_time"]) if summary["sample_time"] else "-",
            *("-" if summary[key] is None else f"{summary[key]:.6g}" for key in ("min", "max")),
            str(summary["missing"]),
        ]
        for name, summary in summaries.items()
    ]
    print_table(["channel", "unit", "samples", "sample time", "min", "max", "missing"], rows, text_columns=2)


def identify(
    log: LogFile,
    position: Annotated[
        str, typer.Option(help="The channel of the measured position, not the reference.")
    ] = "position",
    force: Annotated[str, typer.Option(help="The channel of the total force or its command.")] = "force",
    force_gain: Annotated[float | None, typer.Option(help="N or N·m per logged unit of force.")] = None,
    unit: Annotated[str | None, typer.Option(help="Of the position, where the file states none. Default: SI.")] = None,
    count_size: Annotated[float | None, typer.Option(help="m or rad per count, for a position in counts.")] = None,
    counts_per_turn: Annotated[float | None, typer.Option(help=TURN)] = None,
    time: Time = None,
    time_unit: TimeUnit = None,
    sample_time: Annotated[float | None, typer.Option(help="Seconds, for a log without time.")] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    as_json: Json = False,
) -> None:
    """Estimate mass, friction and offset from a closed-loop log. It needs moves in both directions."""
    from gpsnap_torch import logs
    from gpsnap_torch.logs.channels.clocks import stamps_of
    from gpsnap_torch.logs.channels.scaling import encoder_of, force_scale, to_motion
    from gpsnap_torch.logs.channels.selection import common_length, synchronise

    numbers = {"--force-gain": force_gain, "--count-size": count_size, "--counts-per-turn": counts_per_turn}
    for option, value in (numbers | {"--sample-time": sample_time}).items():
        positive_numbers(value, option, signed=True)
    channels = logs.read_log(log, time=time, time_unit=time_unit, encoding=encoding, decimal=decimal)
    measured, applied = synchronise([channels[position], channels[force]])
    encoder, (scale, logged) = encoder_of(measured, unit, count_size, counts_per_turn), force_scale(applied, force_gain)
    with about(log):
        if sample_time and measured.sample_time and not math.isclose(sample_time, measured.sample_time, rel_tol=1e-3):
            raise InputError(f"channel {measured.name!r} has its own time; leave out --sample-time.")
        motion, stamps = to_motion(measured, encoder.unit, encoder.count_size), stamps_of(measured, sample_time)
        both = slice(common_length([measured, applied]))
        result = asdict(logs.identify(stamps[both], motion[both], scale * applied.values[both], rotary=encoder.rotary))

    for note in channels._notes:
        say(f"Note: {note}", error=True)
    if result["relative_residual"] > 0.3:
        say("Note: much of the force is neither inertia nor friction, so take these terms as rough.", error=True)
    if as_json:
        print_json(result)
        return
    length, effort, mass = ("rad", "N m", "kg m^2") if encoder.rotary else ("m", "N", "kg")
    effort, mass = (logged, f"{logged} s^2/{length}") if logged else (effort, mass)
    terms = {
        "acceleration": ("inertia" if encoder.rotary else "mass", mass),
        "velocity": ("viscous friction", f"{effort} s/{length}"),
        "coulomb": ("Coulomb friction", effort),
        "offset": ("constant force", effort),
        "position": ("spring", f"{effort}/{length}"),
        "gravity": ("peak", effort),
    }
    errors = {key: f"{result[key + '_std']:.2g}" for key in terms if key + "_std" in result}
    shown = {key: words for key, words in terms.items() if key in errors or result[key]}
    rows = [
        [f"{key} ({word})", unit, f"{result[key]:.5g}", errors.get(key, "-")] for key, (word, unit) in shown.items()
    ]
    print_table(["term", "unit", "estimate", "standard error"], rows, text_columns=2)
    say(f"Unexplained: {result['relative_residual']:.1%} of the force below {result['cutoff']:.3g} Hz.")


def _summary(channel: "Channel") -> dict[str, Any]:
    """What `inspect` reports of one channel. The values are in the file's unit, and skip missing samples."""
    import numpy as np

    known = channel.values[np.isfinite(channel.values)]
    picks: dict[str, Any] = {"first": itemgetter(0), "last": itemgetter(-1), "min": np.min, "max": np.max}
    return {
        "samples": len(channel.values),
        "sample_time": channel.sample_time,
        "unit": channel.unit,
        **{key: float(pick(known)) if len(known) else None for key, pick in picks.items()},
        "missing": len(channel.values) - len(known),
    }
