"""Printing. Names come from users' files, so they are shown in full and never read as markup or terminal codes."""

import json
import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from subprocess import list2cmdline
from typing import Annotated, Any

import typer

Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]

_IN_ASCII = {
    "µ": "u",
    "²": "^2",
    "³": "^3",
    "⁴": "^4",
    "·": "*",
    "±": "+/-",
    "×": "x",
    "σ": "sigma",
    "δ": "delta",
    "−": "-",
    "→": "->",
}


def say(text: str, *, error: bool = False) -> None:
    typer.echo(_printable(text), err=error)


def print_json(content: Any) -> None:
    typer.echo(json.dumps(content, indent=2, default=lambda array: array.tolist(), allow_nan=False))


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]], *, text_columns: int = 1) -> None:
    """The first `text_columns` are aligned left, the others right."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for column, heading in enumerate(headings):
        table.add_column(Text(_printable(heading)), justify="left" if column < text_columns else "right")
    for row in rows:
        table.add_row(*(Text(_printable(cell)) for cell in row))
    Console(width=10_000).print(table)


def typed(path: Path) -> str:
    """A path as it must be typed in a shell."""
    return list2cmdline([path]) if os.name == "nt" else shlex.quote(str(path))


def named(values: Sequence[float], units: Mapping[str, str], digits: int = 6) -> str:
    """Values that must be set on a machine, and so keep their digits, in SI. `units` are by name."""
    pairs = zip(units.items(), values, strict=True)
    return ", ".join(f"{name} = {value:.{digits}g} {unit}".rstrip() for (name, unit), value in pairs)


def _printable(text: str) -> str:
    """With our symbols spelt out where the console's code page lacks them."""
    encoding = sys.stdout.encoding or "utf-8"
    return "".join(c if c.isprintable() and c.encode(encoding, "ignore") else _IN_ASCII.get(c, "?") for c in text)
