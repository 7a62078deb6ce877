"""The `[plant]` table: the true machine of a simulation."""

from gpsnap_torch.config.fields import NotNegative, OneOrMore
from gpsnap_torch.config.systems import Structure


class Plant(Structure):
    noise: OneOrMore[NotNegative] = [0.0]
    resolution: OneOrMore[NotNegative] = [0.0]
    coulomb: OneOrMore[float] = [0.0]
    offset: OneOrMore[float] = [0.0]
