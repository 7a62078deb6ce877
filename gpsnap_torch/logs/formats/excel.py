"""Excel workbooks, through openpyxl. Each sheet is read by the rules for delimited text."""

import datetime
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Contents
from gpsnap_torch.logs.formats.delimited import read_columns
from gpsnap_torch.logs.formats.limits import Budget, check_table
from gpsnap_torch.logs.formats.source import Source
from gpsnap_torch.logs.formats.text.extent import trimmed
from gpsnap_torch.logs.formats.text.lines import Text

_WHOLE_PARTS = 32 * 2**20  # bytes of styles and shared text, which take some ten times as much memory


def recognises(source: Source) -> bool:
    return "xl/workbook.xml" in source.members


def read(source: Source) -> Contents:
    """The sheets that hold a table. If several do, their channels are named `sheet/column`."""
    _check_size(source)
    budget, tables, refusals = Budget(source.path), {}, {}
    with source.file.open("rb") as file:
        book = source.library("openpyxl").load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            text = Text(Path(f"{source.path}, sheet {sheet.title!r}"), _lines(sheet, source, budget), source.decimal)
            try:
                tables[sheet.title] = read_columns(text, "\t")
            except InputError as error:
                refusals[sheet.title] = (len(text.lines), error)
    if not tables:
        raise max(refusals.values(), key=lambda refusal: refusal[0])[1]

    contents = next(iter(tables.values())) if len(tables) == 1 else _joined(tables)
    for title, (count, refusal) in refusals.items():
        reason = str(refusal).split(repr(title))[-1].split(";")[0].strip(",:. ")
        if count:
            contents.unreadable[title] = f"no table that can be read ({reason})"
    return contents


def _joined(tables: dict[str, Contents]) -> Contents:
    contents = Contents()
    for title, table in tables.items():
        contents.channels += [replace(channel, name=f"{title}/{channel.name}") for channel in table.channels]
        contents.unreadable |= {f"{title}/{label}": what for label, what in table.unreadable.items()}
        contents.tags |= table.tags
    return contents


def _check_size(source: Source) -> None:
    with zipfile.ZipFile(source.file) as archive:
        Budget(source.path).spend_bytes(sum(part.file_size for part in archive.infolist()))
        for part in archive.infolist():
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", part.filename):
                with archive.open(part) as stream:
                    check_table(stream, Budget(source.path), (b"<row", b":row"), (b"</c>", b":c>"))
            elif not re.match(r"xl/(media|charts|drawings|calcChain|pivotCache)", part.filename):  # these stay unread
                Budget(source.path).spend_bytes(part.file_size, _WHOLE_PARTS)


def _lines(sheet: Any, source: Source, budget: Budget) -> list[str]:
    sheet.reset_dimensions()  # many programs state them wrongly
    lines = []
    for row in sheet.iter_rows(values_only=True):
        line = "\t".join(_spell(value, source.decimal or ".") for value in row).rstrip("\t")
        lines.append(line)
        budget.spend_values(len(row))
        budget.check(len(lines), line.count("\t") + 1)
    tabs = max((line.count("\t") for line in lines), default=0)
    budget.check(values=len(trimmed(lines)) * tabs)
    return [line + "\t" * (tabs - line.count("\t")) for line in trimmed(lines)]


def _spell(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.timedelta):
        value = datetime.datetime.min + abs(value)
    return "" if value is None else " ".join(str(value).replace('"', "'").split())
