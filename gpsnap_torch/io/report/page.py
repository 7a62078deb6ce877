"""What a page is made of, and writing it."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, TypeAlias

import matplotlib
from matplotlib.figure import Figure

from gpsnap_torch.files import write_text
from gpsnap_torch.io.writers import render

STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "gpsnap",
    "font.size": 9,
    "legend.fontsize": 8,
    "axes.titley": 1.02,  # a fixed height saves measuring every tick
    "text.usetex": False,
    "path.simplify_threshold": 0.5,  # keeps a tour of many thousand samples small
}


@dataclass(frozen=True)
class Picture:
    caption: str
    svg: str = field(repr=False)  # in base64


@dataclass(frozen=True)
class Table:
    """The first `text_columns` are aligned left. A cell that reads measured, predicted or simulated is marked so.

    With a `folded` title, the table shows, and prints, only once that is clicked.
    """

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    text_columns: int = 1
    folded: str = ""


@dataclass(frozen=True)
class Headline:
    """An error before and after: a line for each axis, the sources of the figures, and what was compared."""

    lines: Sequence[str]
    sources: Sequence[str]
    detail: str


@dataclass(frozen=True)
class Verdict:
    """What a page opens with. `findings` are sentences under a question, such as "What limits it"."""

    headlines: Sequence[Headline]
    findings: Mapping[str, Sequence[str]]
    warnings: Sequence[str] = ()


Block: TypeAlias = Picture | Table


def picture(caption: str, draw: Callable[..., None], *arguments: Any, **keywords: Any) -> Picture:
    """What `draw(ax, *arguments, **keywords)` draws."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        figure = Figure(figsize=(5.4, 3.4))  # fixed margins take half the time of an automatic layout
        ax = figure.subplots(gridspec_kw={"left": 0.16, "right": 0.97, "bottom": 0.13, "top": 0.88})
        draw(ax, *arguments, **keywords)
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return Picture(caption, base64.b64encode(buffer.getvalue()).decode())


def write_page(
    path: str | PathLike[str],
    title: str,
    summary: str,
    verdict: Verdict,
    sections: Mapping[str, Iterable[Block]],
    listings: Mapping[str, str] = {},
) -> None:
    """Write a page. Empty sections and findings are left out; `listings` are folded texts at its end."""
    blocks = {heading: list(section) for heading, section in sections.items()}
    page = render(
        "report.html.jinja", title=title, summary=summary, verdict=verdict, sections=blocks, listings=listings
    )
    write_text(path, page)
