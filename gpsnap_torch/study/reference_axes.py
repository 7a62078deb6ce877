"""The stage of the preset, and three simpler axes made from it."""

import tomllib
from importlib.resources import files
from typing import Any

from gpsnap_torch.errors import InputError, suggest

NAMES = ("air", "floor", "cogging", "stage")


def reference_axis(name: str) -> dict[str, Any]:
    """The tables of a configuration with a `[plant]`.

    Args:
        name: "stage" is the preset. "air" has 10 nm counts and no friction, cable, cogging or shaking. "floor" is air
            with the shaking and 30 nm of mains hum. "cogging" is air with the cogging and 15 N·s/m.
    """
    if name not in NAMES:
        raise InputError(f"unknown reference axis {name!r}; {suggest(name, NAMES)}")
    tables = tomllib.loads(files("gpsnap_torch.config").joinpath("presets", "stage.toml").read_text(encoding="utf-8"))
    del tables["learning"]["min_gain"]  # a study spends its whole budget
    if name != "stage":
        stage = tables["plant"]["axis"]
        extras = {
            "floor": {"shaking": stage["shaking"], "hum": {"amplitude": 3e-8, "frequency": 50.0}},
            "cogging": {"cogging": stage["cogging"], "viscous": 15.0},
        }
        axis = {key: stage[key] for key in ("amplifier_lag", "saturation")} | extras.get(name, {})
        tables["plant"] |= {"resolution": 1e-8, "offset": 0.0, "axis": axis}
    return tables
