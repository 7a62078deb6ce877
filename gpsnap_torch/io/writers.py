"""CSV, JSON, MAT and templated text, written so that users' names stay text."""

import csv
import json
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape
from scipy.io import savemat

from gpsnap_torch.errors import InputError
from gpsnap_torch.files import replacing, write_text


def checked_suffix(path: str | PathLike[str], choices: Sequence[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in choices:
        raise InputError(f"{path}: expected a file name that ends in {' or '.join(choices)}.")
    return suffix


def write_csv(path: str | PathLike[str], headings: Sequence[str], rows: np.ndarray) -> None:
    """Numbers keep every digit. A heading that a spreadsheet would run as a formula gets a leading apostrophe."""
    encoding = "utf-8" if all(map(str.isascii, headings)) else "utf-8-sig"  # the mark tells spreadsheets the encoding
    with replacing(path) as temporary, temporary.open("w", newline="", encoding=encoding) as file:
        splits = any(mark in name for name in headings for mark in ";\t")  # separators, to some spreadsheets
        header = csv.writer(file, quoting=csv.QUOTE_ALL if splits else csv.QUOTE_MINIMAL)
        header.writerow("'" * name.lstrip().startswith(("=", "+", "-", "@")) + name for name in headings)
        csv.writer(file).writerows(rows.tolist())


def write_json(path: str | PathLike[str], content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, default=lambda array: array.tolist(), allow_nan=False) + "\n")


def write_mat(path: str | PathLike[str], content: Mapping[str, Any]) -> None:
    """Lists become cell arrays."""

    def cell(entries: list[Any]) -> np.ndarray:
        return np.fromiter(entries, dtype=object)

    with replacing(path) as temporary, temporary.open("wb") as file:
        savemat(file, {key: cell(value) if isinstance(value, list) else value for key, value in content.items()})


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=select_autoescape(["html.jinja"]),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template(template).render(values)
