"""Gathers the site's pages in build/docs: those here, the README, and a reference that is written from the code."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
import typer.main

from gpsnap_torch.cli.main import app
from gpsnap_torch.config import Config

ROOT = Path(__file__).parents[1]
# Whatever the reference shows is promised for good, so a class shows only these members.
MEMBERS = {
    "Basis": "names to_dense apply",
    "Campaign": "create open config model results pending finished linear ask tell undo reconfigure schedule assess",
    "Channel": "si",
    "Code": "__call__ number setpoint phase frequency let memory keep",
    "Gantry": "__call__ snap_limit",
    "Gauge": "from_config measure worst meets",
    "ILCBF": "update run convergence",
    "Lifted": "apply to_dense",
    "Loop": "error",
    "ModalPlant": "__call__ snap_limit",
    "Reference": "time select",
    "Schedule": "fit load save model to_model predict sample leave_one_out tracking_error suggest feedforward "
    "feedforward_along",
    "SimulatedMachine": "from_config __call__ run datasheet loop error_along",
    "StateSpace": "simulate discretize",
    "Term": "signals priors code",
    "TunedDrive": "compare times_below by_move",
    "Tuning": "save",
}
# Users get these from a function, so their constructors stay internal.
RETURNED = {"Campaign", "Channel", "Convergence", "Export", "Figures", "Identification", "Log", "Outcome"}
RETURNED |= {"Prediction", "Schedule", "Trial", "TrialLog", "Tuning"}
INTERNAL_FIELDS = {"Channel": "doubt", "Export": "table|follower", "Trial": "upcoming|basis"}
EXPLAINED = {
    "LogLayout": "logs.md#choosing-channels",
    "Specification": "results.md#a-specification",
    "FrequencyResponse": "models.md#measured-frequency-responses",
}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


class PublicFields(griffe.Extension):
    """Takes the internal fields out of a class's docstring."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring and (fields := INTERNAL_FIELDS.get(cls.name)):
            cls.docstring.value = re.sub(rf"\n {{4}}({fields}):.*(\n {{8}}.*)*", "", cls.docstring.value)


def main() -> None:
    out = ROOT / "build" / "docs"
    shutil.rmtree(out, ignore_errors=True)
    shutil.copytree(ROOT / "docs" / "images", out / "images")
    shutil.copy(ROOT / "docs" / "site.css", out)
    pages = {path.name: path.read_text(encoding="utf-8") for path in ROOT.glob("docs/*.md")} | {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "]("),
        "experiments.md": (ROOT / "experiments/README.md").read_text(encoding="utf-8").replace("](../docs/", "]("),
        "reference-commands.md": "\n".join(commands()),
        "reference-keys.md": "\n".join(keys()),
        "reference-python.md": "\n".join(library()),
    }
    for name, text in pages.items():
        linked = text.replace("](../README.md", "](index.md").replace("](../experiments/README.md", "](experiments.md")
        (out / name).write_text(linked, encoding="utf-8")


def commands() -> Iterator[str]:
    yield "# Commands\n\n`gpsnap COMMAND --help` prints the same."
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        context = typer.Context(command, info_name=f"gpsnap {name}", terminal_width=96, max_content_width=96)
        yield f"\n## `gpsnap {name}`\n\n```text\n{command.get_help(context)}\n```"


def keys() -> Iterator[str]:
    yield "# Configuration keys\n\nEvery key, with the values that it takes. Most lists of one may be bare."
    yield "A key without a default is optional, or is worked out as its table's page says."
    schema = Config.model_json_schema()
    queue, paths = [(schema, "")], {}
    for table, path in queue:
        for key, field in table["properties"].items():
            for name in re.findall(r"#/\$defs/(\w+)", str(field)):
                if name not in paths:
                    paths[name] = f"{path}.{key}".lstrip(".")
                    queue.append((schema["$defs"][name], paths[name]))
    for table, path in sorted(queue, key=lambda entry: entry[1]):
        page = EXPLAINED.get(table["title"], "simulation.md" if path.startswith("plant") else "configuration.md")
        yield f"\n## {f'`[{path}]`' if path else 'Top level'}\n\n[What these keys mean]({page})\n"
        yield "| Key | Takes | Default |\n|---|---|---|"
        for key, field in table["properties"].items():
            default = field.get("default")
            shown = "" if default in (None, []) or isinstance(default, dict) else f"`{_toml(default)}`"
            yield f"| `{key}` | {_kind(field, paths)} | {'Required' if key in table.get('required', ()) else shown} |"


def library() -> Iterator[str]:
    yield "# Python API\n\n[The Python library](python.md) has examples, and says which names are public."
    seen = set()
    for package in _packages(griffe.load("gpsnap_torch", search_paths=[ROOT])):
        names = [name for name in map(str, package.exports or ()) if name not in seen]
        seen.update(names)
        yield f"\n## `{package.path}`" if names else ""
        for name in names:
            yield f"\n::: {package.path}.{name}\n    options:\n      members: {MEMBERS.get(name, '').split()}"
            yield f"      merge_init_into_class: {name not in RETURNED}"


def _packages(package: Any) -> Iterator[Any]:
    yield package
    for _, module in sorted(package.members.items()):
        if not module.is_alias and module.is_module and module.is_init_module:
            yield from _packages(module)


def _toml(value: Any) -> str:
    return repr(value).replace("'", '"').replace("True", "true").replace("False", "false")


def _kind(field: dict[str, Any], paths: dict[str, str]) -> str:
    """A JSON schema in words."""
    if "$ref" in field:
        path = paths[field["$ref"].rpartition("/")[2]]
        return f"[table](#{path.replace('.', '')})"
    if "anyOf" in field:
        return "; or ".join(_kind(option, paths) for option in field["anyOf"] if option.get("type") != "null")
    if "enum" in field:
        return ", ".join(f"`{_toml(value)}`" for value in field["enum"])
    if field["type"] == "array":
        count = f"{field['maxItems']} × " if field.get("minItems") == field.get("maxItems", -1) else ""
        return f"list of {count}{_kind(field['items'], paths)}"
    if field["type"] == "object":
        return f"table of {_kind(field['additionalProperties'], paths)}"
    limits = " and ".join(f"{sign} {field[bound]:,}" for bound, sign in BOUNDS.items() if bound in field)
    return f"{field['type']} {limits}".strip()


if __name__ == "__main__":
    main()
