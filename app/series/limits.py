"""What one sample, series or selector may be. The settings of the same names override these."""

from dataclasses import dataclass

# Below this, a weight vanishes in rounding beside the heaviest that is allowed.
MIN_WEIGHT = 1e-9


@dataclass(frozen=True, slots=True)
class Limits:
    max_name_bytes: int = 512
    max_label_name_bytes: int = 256
    max_label_value_bytes: int = 2048
    max_labels: int = 32
    max_weight: float = 1e12
    max_future: float = 600.0
    max_json_depth: int = 8
    max_regex_bytes: int = 4096
