import tomllib

import pytest
from common import preset

from gpsnap_torch import InputError
from gpsnap_torch.config import PRESETS, read_config, template


@pytest.mark.parametrize("name", [None, *PRESETS])
def test_what_we_ship_is_valid_and_survives_being_dumped(name):
    config = read_config(tomllib.loads(template(name)))
    assert read_config(config.model_dump(mode="json")) == config


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_a_file_as_editors_save_it(write, encoding, newline):
    text = ("# Träger, 5 µm\n" + template("beam")).replace("\n", newline).replace("= ", "=\xa0")
    assert read_config(write(text.encode(encoding), "a.toml")) == read_config("beam")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"learning": {"max_trails": 3}}, "'learning.max_trails'; did you mean 'max_trials'"),
        ({"learning": {"force_limit": 3}}, r"belongs in \[safety\]"),
        ({"lerning": {}}, "did you mean 'learning'"),
        ({"learning": {"max_trials": 0}}, "learning.max_trials"),
        ({"learning": {"force_weight": 1.0}}, "no effect"),
        ({"placement": {"strategy": "sobel"}}, "did you mean 'sobol'"),
        ({"placement": {"allowed": [0.6]}}, "within"),
        ({"positions": {"rho": [1, 0]}}, "low below high"),
        ({"reference": {"jerk": float("nan")}}, "reference.jerk"),
        ({"controller": [{"kp": 1.0, "bandwidth": 3.0}]}, "exactly one"),
    ],
)
def test_a_mistake_names_its_key(change, message):
    tables = preset("beam")
    tables |= {key: tables.get(key, {}) | new if isinstance(new, dict) else new for key, new in change.items()}
    with pytest.raises(InputError, match=message):
        read_config(tables)


def test_a_decimal_comma_and_an_unknown_preset(write):
    with pytest.raises(InputError, match=r"sample_time = 0,001.*decimal point"):
        read_config(write("sample_time = 0,001\n", "a.toml"))
    with pytest.raises(InputError, match="did you mean 'gantry'"):
        read_config("gantri")
