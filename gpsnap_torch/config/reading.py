"""Reading a configuration, with messages that name the key at fault."""

import json
import re
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from os import PathLike, fspath
from pathlib import Path
from typing import Any, TypeAlias, get_args

from pydantic import BaseModel, ValidationError

from gpsnap_torch.config.tables import Config
from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.logs import read_text

ConfigSource: TypeAlias = str | PathLike[str] | Mapping[str, Any] | Config
PRESETS = ("beam", "gantry", "paper", "screw", "stage", "xy_gantry")


def read_config(source: ConfigSource) -> Config:
    """The configuration in a TOML file, a preset or a mapping. Files that it names lie relative to it."""
    if isinstance(source, Config):
        return source
    if isinstance(source, Mapping):
        return _validate(json.loads(json.dumps(dict(source), default=_plain)), "configuration", Path.cwd())
    if not isinstance(source, str | PathLike):
        raise InputError(f"expected a TOML file, a preset or a mapping as configuration, got {type(source).__name__}.")
    path = Path(source)
    if source in PRESETS:
        text = _packaged(f"{source}.toml")
    elif not path.suffix and len(path.parts) == 1 and not path.is_file():
        raise InputError(f"{str(path)!r} is neither a file nor a preset; {suggest(str(path), PRESETS)}")
    else:
        text = read_text(path)
    try:
        tables = (json.loads if path.suffix.lower() == ".json" else tomllib.loads)(_plain_spaces(text))
    except ValueError as error:
        line = re.search(r"line (\d+)", str(error))
        shown = f": {text.split(chr(10))[int(line[1]) - 1].strip()!r:.100}" if line else ""
        raise InputError(
            f"{path}: {error}{shown}. Write numbers with a decimal point, and text in straight quotes."
        ) from None
    return _validate(tables, str(path), path.absolute().parent)


def template(preset: str | None = None) -> str:
    """A commented configuration to start from, or the text of a preset."""
    if preset is not None and preset not in PRESETS:
        raise InputError(f"unknown preset {preset!r}; {suggest(preset, PRESETS)}")
    return _packaged(f"{preset or 'template'}.toml")


def _packaged(name: str) -> str:
    return files(__package__).joinpath("presets", name).read_text(encoding="utf-8")


def _plain_spaces(text: str) -> str:
    """Text pasted from a web page has no-break spaces. Those in quotes are part of a name, and stay."""
    return re.sub(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", text)


def _plain(value: Any) -> Any:
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, PathLike):
        return fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"configuration: expected numbers, text, lists and tables, got {type(value).__name__}.")


def _validate(tables: Any, origin: str, folder: Path) -> Config:
    try:
        return Config.model_validate(tables, context=folder)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, so unknown keys go first.
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{origin}: {_explain(problem)}") from None


def _explain(problem: Mapping[str, Any]) -> str:
    table: type[BaseModel] | None = Config
    keys: list[str] = []
    for part in (part for part in problem["loc"] if isinstance(part, str)):
        if table is None:
            keys += [part] if keys[-1] in ("positions", "properties") and part != "[key]" else []
            break
        if part not in table.model_fields:
            homes = [name for name, field in Config.model_fields.items() if part in _keys(field.annotation)]
            place = f"in [{homes[0]}]" if homes else "above the first table" if part in Config.model_fields else ""
            advice = f"it belongs {place}." if place else suggest(part, table.model_fields)
            return f"unknown key {'.'.join([*keys, part])!r}; {advice}"
        keys.append(part)
        table = _table(table.model_fields[part].annotation)
    where, value = ".".join(keys), problem["input"]
    if problem["type"] == "missing":
        return f"{where} is missing."
    if problem["type"] == "value_error":
        cause = f"{where}: {problem['ctx']['error']}".removeprefix(": ")
        return cause if cause.endswith((".", "?")) else f"{cause}."
    if problem["type"] == "literal_error" and isinstance(value, str):
        choices = re.findall(r"'([^']+)'", problem["msg"])
        return f"{where}: unknown value {value!r}; {suggest(value, choices)}"
    message = "input should be a table" if problem["type"] == "model_type" else problem["msg"]
    return f"{where}: {message[0].lower()}{message[1:]}, got {value!r:.80}."


def _table(annotation: Any) -> type[BaseModel] | None:
    """The table that a field holds, alone, optionally or in a list."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table, get_args(annotation))), None)


def _keys(annotation: Any) -> Mapping[str, Any]:
    table = _table(annotation)
    return table.model_fields if table else {}
