"""`gpsnap export`."""

from pathlib import Path
from typing import Annotated

import typer

from gpsnap_torch.cli.folder import Device, Source, open_schedule
from gpsnap_torch.cli.output import print_table, say
from gpsnap_torch.errors import InputError


def export(
    source: Source,
    out: Annotated[Path, typer.Option(help="A lookup table (.csv, .json, .mat) or a C header (.h).", metavar="FILE")],
    tolerance: Annotated[
        float | None,
        typer.Option(help="Interpolation error, as a fraction of how much each parameter varies. Default: 0.001."),
    ] = None,
    prefix: Annotated[str | None, typer.Option(help="Of the names in a C header. Default: gpsnap.")] = None,
    whole: Annotated[bool, typer.Option("--schedule", help="Save the Gaussian process itself, as JSON.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE if it exists.")] = False,
    device: Device = "cpu",
) -> None:
    """Write a lookup table, a C header or the schedule itself."""
    from gpsnap_torch.io import write_header, write_table
    from gpsnap_torch.io.lookup import DEFAULT_TOLERANCE
    from gpsnap_torch.io.writers import checked_suffix

    suffix = checked_suffix(out, [".json"] if whole else [".csv", ".json", ".mat", ".h"])
    if (whole and tolerance is not None) or (prefix is not None and suffix != ".h"):
        raise InputError("--tolerance is for a table or a header, and --prefix for a header alone.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists already; choose another name, or add --overwrite.")
    schedule = open_schedule(source, device)
    if whole:
        schedule.save(out)
        return say(f"Wrote {out}. `gpsnap predict`, `gpsnap export` and Schedule.load read it.")
    fraction = DEFAULT_TOLERANCE if tolerance is None else tolerance
    if suffix == ".h":
        table = write_header(out, schedule, fraction, prefix="gpsnap" if prefix is None else prefix)
    else:
        table = write_table(out, schedule, fraction)
    say(f"Wrote {out}, over the trained range:")
    for name, levels in zip(schedule.variables, table.grid, strict=True):
        say(f"  {name} from {levels[0]:.6g} to {levels[-1]:.6g} in {len(levels)} point{'s' * (len(levels) > 1)}")
    rows = [[name, f"{error:.3g}"] for name, error in zip(schedule.names, table.max_error, strict=True)]
    print_table(["parameter", "interpolation error at most"], rows)
