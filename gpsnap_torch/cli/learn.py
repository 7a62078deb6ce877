"""`gpsnap learn`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from gpsnap_torch.cli.folder import REPORT
from gpsnap_torch.cli.logs import TURN, Decimal, Encoding, Time, TimeUnit
from gpsnap_torch.cli.output import Json, print_json, print_table, say
from gpsnap_torch.errors import InputError


def _each(meaning: str, metavar: str = "CHANNEL") -> typer.models.OptionInfo:
    return typer.Option(help=meaning, metavar=metavar, show_default=False)


def learn(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Of any moves; the latest last.", readable=False)
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the schedule, the report and campaign.toml.")],
    position: Annotated[list[str] | None, _each("The measured position. Default: position.")] = None,
    force: Annotated[
        list[str] | None, _each("The drive's whole output: force, current or speed. Default: force.")
    ] = None,
    reference: Annotated[list[str] | None, _each("The setpoint; it gives the controller and the predictions.")] = None,
    feedforward: Annotated[
        list[str] | None, _each("What the schedule replaces. Without it, the schedule adds.")
    ] = None,
    motor_position: Annotated[list[str] | None, _each("The motor's own encoder, in a dual loop.")] = None,
    force_gain: Annotated[list[str] | None, _each("N or N·m per logged unit of force.", "NUMBER")] = None,
    unit: Annotated[list[str] | None, _each("Of positions, where the file states none. Default: SI.", "UNIT")] = None,
    count_size: Annotated[list[str] | None, _each("m or rad per count, for positions in counts.", "NUMBER")] = None,
    counts_per_turn: Annotated[list[str] | None, _each(TURN, "NUMBER")] = None,
    variable: Annotated[list[str] | None, _each("To schedule on, such as another axis or a payload.")] = None,
    period: Annotated[list[str] | None, _each("Of the cogging, m or rad. Default: found.", "NUMBER")] = None,
    time: Time = None,
    time_unit: TimeUnit = None,
    sample_time: Annotated[
        float | None, typer.Option(help="Of the servo, s, if the logger is slower or the log has no time.")
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    as_json: Json = False,
) -> None:
    """Learn feedforward from logs that the machine already makes. For several axes, repeat an option or use commas."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; --out names a folder.")
    from rich.console import Console

    console = Console(stderr=True)
    with console.status("Starting") if console.is_terminal else nullcontext() as status:
        from gpsnap_torch.cli.summary import print_verdict
        from gpsnap_torch.io.report.tuning import tables, write_tuning
        from gpsnap_torch.learning.logs.learn import learn as from_logs

        show = status.update if status else lambda _: None
        tuning = from_logs(
            logs,
            position=position or "position",
            force=force or "force",
            reference=reference,
            feedforward=feedforward,
            force_gain=force_gain,
            unit=unit,
            count_size=count_size,
            time=time,
            time_unit=time_unit,
            sample_time=sample_time,
            periods=period or None,
            encoding=encoding,
            decimal=decimal,
            counts_per_turn=counts_per_turn,
            variables=variable,
            motor_position=motor_position,
            progress=show,
        )
        show("Writing the report")
        files = [*tuning.save(out), out / REPORT]
        verdict = write_tuning(out / REPORT, tuning)
    if as_json:
        for warning in tuning.warnings:
            say(f"Warning: {warning}", error=True)
        return print_json(tuning.to_json() | {"files": list(map(str, files))})
    print_verdict(verdict)
    for table in tables(tuning):
        say("")
        print_table(table.headings, table.rows, text_columns=table.text_columns)
        if table.note:
            say(table.note)
    say("")
    say(f"Wrote {', '.join(path.name for path in files)} in {out}.")
