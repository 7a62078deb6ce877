"""Which keys may change once a campaign has begun."""

from typing import Any

from gpsnap_torch.config.tables import Config
from gpsnap_torch.errors import InputError

_FREE_TABLES = ("placement", "gp", "safety", "log", "specification", "units")
STOPPING_KEYS = ("max_trials", "min_gain", "tolerance", "relative_tolerance")


def check_adjustable(present: Config, wanted: Config) -> Config:
    """`present` with the adjustable keys of `wanted`, provided that the others agree."""
    if present.controller is None:  # it was given in Python, and the table was never used
        wanted = wanted.model_copy(update={"controller": None})
    before, after = _fixed_keys(present), _fixed_keys(wanted)
    for key in before | after:
        if before.get(key) != after.get(key):
            raise InputError(
                f"{key} cannot change once a campaign has begun: it was {before.get(key)!r:.80} and is now "
                f"{after.get(key)!r:.80}. Change it back, or start a campaign in another folder."
            )
    return present.model_copy(update={name: getattr(wanted, name) for name in (*_FREE_TABLES, "learning")})


def _fixed_keys(config: Config) -> dict[str, Any]:
    # The files of a model and of a job are read once, and their paths change when the folder moves.
    ignored: Any = dict.fromkeys([*_FREE_TABLES, "plant"], True) | {
        "learning": set(STOPPING_KEYS),
        "reference": {"job"},
        "model": {"shapes": True, "frequency_response": {"file"}},
    }
    tables = config.model_dump(exclude=ignored) | {"the order of positions": list(config.positions)}
    return _flatten(tables, "")


def _flatten(value: Any, key: str) -> dict[str, Any]:
    if isinstance(value, list) and len(value) == 1:
        return _flatten(value[0], key)
    if not isinstance(value, dict):
        return {key: value}
    return {k: v for name, entry in value.items() for k, v in _flatten(entry, f"{key}.{name}".lstrip(".")).items()}
