import numpy as np
import pytest

from gpsnap_torch import InputError
from gpsnap_torch.axes import per_axis, positive_numbers


@pytest.mark.parametrize("given", [None, "mm", 2.0, {"viscous": 1.0}])
def test_one_value_serves_every_axis(given):
    assert per_axis(given, 2, "key") == per_axis([given], 2, "key") == per_axis((given, given), 2, "key") == [given] * 2


@pytest.mark.parametrize("given", [[], np.ones(2), [1.0] * 4])
def test_a_wrong_count_names_its_key(given):
    with pytest.raises(InputError, match=f"noise: expected one value, or one for each of 3 axes, got {len(given)}"):
        per_axis(given, 3, "noise")


@pytest.mark.parametrize("given", [0, -1, np.nan, np.inf, "wide", [[1.0]]])
def test_sizes_are_positive_numbers(given):
    with pytest.raises(InputError, match="--count-size"):
        positive_numbers(given, "--count-size")
