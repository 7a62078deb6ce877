"""The configuration of a campaign, checked but not yet built. This layer does not use torch."""

from gpsnap_torch.config.reading import PRESETS, ConfigSource, read_config, template
from gpsnap_torch.config.tables import Config

__all__ = ["PRESETS", "Config", "ConfigSource", "read_config", "template"]
