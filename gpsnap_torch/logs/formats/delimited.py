"""Any table in delimited text. This is the format of every file that no other recognises."""

import re
from itertools import filterfalse, islice

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Channel, Contents, Tag
from gpsnap_torch.logs.channels.units import clean_unit, split_label
from gpsnap_torch.logs.formats.limits import HEAD_LINES, MAX_CHANNELS, Budget
from gpsnap_torch.logs.formats.source import Source
from gpsnap_torch.logs.formats.text import cells, extent, preamble
from gpsnap_torch.logs.formats.text.header import REMARKS, find_header
from gpsnap_torch.logs.formats.text.lines import Text
from gpsnap_torch.logs.formats.text.rows import Columns, read_rows

_DECLARATION = re.compile(r'"?sep=([^"])"?[,;\t]*', re.IGNORECASE)
_NUMBER_LIKE = re.compile(r"\W*\d")
_MAX_TAGS = 4


def recognises(source: Source) -> bool:
    return True


def read(source: Source) -> Contents:
    if declared := _DECLARATION.fullmatch(source.text.lines[0].strip(" ")):
        source.text.lines[0] = ""
    return read_columns(source.text, declared[1] if declared else None)


def read_columns(text: Text, separator: str | None) -> Contents:
    """The columns of the table in `text`. Those that hold text are listed as unreadable."""
    lines, sample = text.lines, extent.sample_lines(text.lines)
    for line in sample:  # far too many columns are refused before any cell is looked at
        marks = max(line.count(mark) for mark in extent.SEPARATORS[:-1])
        Budget(text.path).check(channels=marks or len(line.split(maxsplit=MAX_CHANNELS)))
    separator = separator or extent.find_separator(sample, lines, text.decimal)
    rows = [row for line in sample if any(map(cells.is_value, row := cells.split_row(line, separator)))]
    if not rows:
        raise InputError(f"{text.path}: there are no rows of numbers; export a table with one column a channel.")

    # The columns that a row of data fills with values tell data from preamble and footer.
    model = extent.model_row(rows)
    valued = [column for column, cell in enumerate(model) if cells.is_value(cell)]
    names, units, start = find_header(text, separator, model, valued)
    names = extent.trimmed(names) or _names_within(rows)
    reach = [len(extent.trimmed(model))]
    if not names:
        reach += [column + 1 for row in rows for column, cell in enumerate(row) if cells.is_value(cell)]
    labels = [name or f"column{n}" for n, name in enumerate(names + [""] * (max(reach) - len(names)), 1)]
    stop = extent.find_stop(lines, start, separator, valued, len(labels))
    if names and preamble.names(lines[:start]) == names and any(map(preamble.is_name, lines[start:])):
        raise InputError(f"{text.path}: the file holds several tables; save each recording in a file of its own.")

    head = (line for line in lines[start : min(stop, start + HEAD_LINES)] if not cells.is_comment(line, separator))
    contents = Contents()
    columns = _classify(
        [row for line in head if any(row := cells.split_row(line, separator))], labels, separator, contents
    )
    table = read_rows(text, start, stop, columns)

    units = units + [""] * len(labels)
    sample_time, implied = preamble.sample_time(lines[:start], separator), preamble.units(lines[:start], labels)
    for column in sorted([*columns.numbers, *columns.clocks, *columns.complexes]):
        name, unit = split_label(labels[column])
        unit = clean_unit(units[column]) or unit or implied.get(column)
        values = table[column]
        if column in columns.complexes:
            contents.add(name, values + 1j * table[len(labels) + columns.complexes.index(column)], unit=unit)
        elif column in columns.clocks:  # a clock column is known for what it is, whatever its label
            contents.channels.append(Channel(name, values, values if columns.clocks == [column] else None, "s"))
        else:
            contents.channels.append(Channel(name, values, None, unit, sample_time))
    contents.tags = {labels[column]: Tag(list(words), table[column]) for column, words in columns.tags.items()}
    if any(re.search(r"\d", line) and not cells.is_comment(line, separator) for line in lines[stop:]):
        contents.unreadable[f"line {stop + 1} to the end"] = "a footer"
    return contents


def _names_within(rows: list[list[str]]) -> list[str]:
    """The labels of a table whose every row reads `name value name value ...`, as older versions of halscope write."""
    words = rows[0][::2]
    paired = len(rows[0]) == 2 * len(words) > 2 and all(row[::2] == words for row in rows[:-1])
    if paired and all(word[:1].isalpha() and not cells.is_gap(word) and not cells.is_value(word) for word in words):
        return [label for word in words for label in ("", word.rstrip(":= "))]
    return []


def _classify(rows: list[list[str]], labels: list[str], separator: str, contents: Contents) -> Columns:
    """The kind of each column, going by the first rows. Columns of text are noted in `contents`."""
    numbers, clocks, complexes, tags, required = [], [], [], [], 1
    for column, label in enumerate(labels):
        present = [row[column] for row in rows if column < len(row)]
        content = list(islice(filterfalse(cells.is_gap, reversed(present)), extent.SAMPLE_ROWS))[::-1]
        remarks = REMARKS.fullmatch(label) is not None
        if any(map(cells.is_clock, content)) and not remarks:
            clocks.append(column)
        elif any(cells.complex_value(cell) is not None for cell in content):
            complexes.append(column)
        elif remarks and not (content and all(map(cells.readings, content))):
            contents.unreadable[label] = "remarks"
            continue
        elif not content or any(map(cells.readings, content if content[0][0] != "(" else present)):
            numbers.append(column)
        else:
            contents.unreadable[label] = f"text such as {content[0][:40]!r}"
            if any(_NUMBER_LIKE.match(cell) and not cells.is_date(cell) for cell in content):
                contents.misspelled.append(label)
            if all(present) and 2 * len(set(present)) <= len(present) + 1 and not cells.is_date(content[0]):
                tags.append(column)
            continue
        required = required if remarks else column + 1
    return Columns(separator, labels, numbers, clocks, complexes, {column: {} for column in tags[:_MAX_TAGS]}, required)
