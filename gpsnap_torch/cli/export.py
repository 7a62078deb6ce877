"""`gpsnap export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpsnap_torch.cli.folder import Device
from gpsnap_torch.cli.output import Json, print_json, print_table, say

if TYPE_CHECKING:
    from gpsnap_torch.io import Export

_MOST_SHOWN = 64  # rows of gains or of cogging, if they went into a file


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar)


def export(
    source: Annotated[Path, typer.Argument(help="The folder of a campaign or of `learn`, or a saved schedule.")],
    out: Annotated[
        Path | None,
        _option("C (.h), Structured Text (.st), LinuxCNC (.comp), or gains or a table (.csv, .json, .mat).", "FILE"),
    ] = None,
    gains: Annotated[list[int] | None, _option("Gains at N positions; 1 for constant gains.", "N")] = None,
    terms: Annotated[
        str | None,
        _option("The drive's gains: position,velocity,acceleration,jerk,snap,coulomb,offset,advance.", "LIST"),
    ] = None,
    diagonal: Annotated[bool, typer.Option("--diagonal", help="No gains from one axis to another.")] = False,
    cogging_table: Annotated[int | None, _option("With the gains, cogging as a table of N entries.", "N")] = None,
    cogging_period: Annotated[list[float] | None, _option("That table, or the orders, repeat after P.", "P")] = None,
    cogging_lookup: Annotated[
        str | None, _option("How the drive reads that table: linear, or the entry that is nearest or below.", "WAY")
    ] = None,
    per_direction: Annotated[
        bool, typer.Option("--per-direction", help="A table for each direction, with the friction in it.")
    ] = False,
    harmonics: Annotated[int | None, _option("With the gains, cogging as its N strongest waves.", "N")] = None,
    orders: Annotated[int | None, _option("The same as whole orders, with phases in degrees.", "N")] = None,
    unit: Annotated[list[str] | None, _option("The drive's unit of position, such as mm, deg or counts.", "U")] = None,
    count_size: Annotated[list[float] | None, _option("Metres or radians per count.", "SIZE")] = None,
    counts_per_turn: Annotated[list[float] | None, _option("Of a rotary encoder, for --count-size.", "N")] = None,
    force_gain: Annotated[list[float] | None, _option("N or Nm per unit of the drive's output.", "G")] = None,
    time_unit: Annotated[str | None, _option("Of the gains: s, ms, us or sample.", "U")] = None,
    tolerance: Annotated[
        float | None, _option("Interpolation error, as a fraction of how much each parameter varies. Default: 0.001.")
    ] = None,
    prefix: Annotated[str | None, _option("Of the names in C and Structured Text. Default: gpsnap.")] = None,
    single: Annotated[bool, typer.Option("--float", help="A header that computes in float.")] = False,
    force_limit: Annotated[
        list[float] | None,
        _option("Of code, in its unit of force. Default: the campaign's, or twice the peak on the logs.", "F"),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Code that smooths a bare position setpoint, and gives its force.")
    ] = False,
    setpoint_step: Annotated[list[float] | None, _option("The resolution of that setpoint, in --unit.", "S")] = None,
    delay: Annotated[
        int | None, _option("Of the smoothing, in samples. Default: the least that is needed.", "N")
    ] = None,
    adapt: Annotated[bool, typer.Option("--adapt", help="Code that follows changes of friction and drag.")] = False,
    whole: Annotated[bool, typer.Option("--schedule", help="Save the Gaussian process itself, as JSON.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE if it exists.")] = False,
    as_json: Json = False,
    device: Device = "cpu",
) -> None:
    """Give gains, a table or code for a drive, with the error predicted for it.

    Without --out, the gains are printed. Repeat a unit, a size or a gain to give one for each axis.
    """
    options: dict[str, Any] = {name: None if value == [] else value for name, value in locals().items()}
    from gpsnap_torch import io

    options |= {"path": options.pop("out"), "unit": ",".join(unit) if unit else None}
    del options["as_json"]
    result = io.export(**options)
    if as_json:
        content = {} if result.table else result.content
        return print_json(content | result.verdict() | {"files": list(map(str, result.files))})
    if result.files:
        readers = " `gpsnap predict`, `gpsnap export` and Schedule.load read it." * whole
        say(f"Wrote {', '.join(map(str, result.files))}.{readers}")
    if result.table:
        _print_table(result)
    elif result.content:
        _print_gains(result.content, _MOST_SHOWN if result.files else None)
    for sentence in [*result.notes, *(f"Warning: {warning}" for warning in result.warnings)]:
        say(sentence)


def _print_table(result: "Export") -> None:
    content, table = result.content, result.table
    assert table is not None
    for name, levels, unit in zip(content["variables"], table.grid, content["variable_units"], strict=True):
        span = f"{levels[0]:.6g} to {levels[-1]:.6g} {unit}".rstrip()
        say(f"  {name} from {span} in {len(levels)} point{'s' * (len(levels) > 1)}")
    rows = zip(content["names"], content["units"], table.max_error, strict=True)
    headings = ["parameter", "unit", "interpolation error at most"]
    print_table(headings, [[name, unit, f"{error:.3g}"] for name, unit, error in rows], text_columns=2)


def _print_gains(content: dict[str, Any], most: int | None) -> None:
    from gpsnap_torch.io.exports.tables import cogging_columns, gain_columns

    def show(headings: list[str], rows: Any) -> None:
        if most is None or len(rows) <= most:
            print_table(headings, [[f"{value:.7g}" for value in row] for row in rows], text_columns=0)

    if content["grid"]:
        show(*gain_columns(content))
    else:
        rows = list(zip(content["names"], content["units"], map("{:.6g}".format, content["values"]), strict=True))
        print_table(["gain", "unit", "value"], rows, text_columns=2)
    for cogging in content["cogging"]:
        if "order" in cogging:
            turn = f"360 deg * order * position / {cogging['repeats']:.10g}"
            say(f"Cogging of {cogging['axis']}: the sum of amplitude * sin({turn} + phase).")
        elif "phase" in cogging:
            say(f"Cogging of {cogging['axis']}: the sum of amplitude * sin(2 pi position / period + phase).")
        else:
            way = cogging["lookup"]
            read = "to interpolate" if way == "linear" else f"of which to take the one {way}"
            beyond = f"repeats every {cogging['repeats']:.6g}" if "repeats" in cogging else "holds its ends"
            say(f"Cogging of {cogging['axis']}: {len(cogging['position']):,} entries {read}. It {beyond}.")
        show(*cogging_columns(cogging))
