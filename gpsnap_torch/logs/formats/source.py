"""The file that a format is asked to read."""

import importlib
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.formats.limits import Budget, check_table, read_bytes
from gpsnap_torch.logs.formats.text.decoding import decode
from gpsnap_torch.logs.formats.text.lines import Text, unquoted

INSTALL = 'pip install ".[logs]"'


@dataclass
class Source:
    """`path` is the file as the user named it, and `file` holds its unpacked content. The rest are the user's."""

    path: Path
    file: Path
    encoding: str | None
    decimal: str | None
    time_unit: str | None

    @cached_property
    def head(self) -> bytes:
        return read_bytes(self.file, 4096)

    @cached_property
    def members(self) -> list[str]:
        """The names in a zip archive; none for any other file."""
        if not self.head.startswith(b"PK\3\4"):
            return []
        with zipfile.ZipFile(self.file) as archive:
            return archive.namelist()

    @cached_property
    def text(self) -> Text:
        with self.file.open("rb") as stream:
            check_table(stream, Budget(self.path), (b"\n", b"\r"), (b"\t", b";", b"|", b",", b" "))
        lines = decode(self.path, read_bytes(self.file), self.encoding).split("\n")
        ended = not lines[-1].strip(" ")
        while lines and not lines[-1].strip(" "):
            lines.pop()
        if not lines:
            raise InputError(f"{self.path}: the file is empty; export it again.")
        return Text(self.path, unquoted(lines), self.decimal, ended)

    def library(self, name: str) -> ModuleType:
        """A library of the `logs` extra, imported on first use."""
        try:
            return importlib.import_module(name)
        except ImportError:
            raise InputError(f"{self.path}: reading this format needs {name}; install it with: {INSTALL}") from None
