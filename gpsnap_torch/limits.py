"""Sizes beyond which a request is refused at once. They lie well above real use and catch slips of a unit."""

MAX_PLANNED_SAMPLES = 10_000_000
MIN_TRIAL_SAMPLES = 16
MAX_TRIAL_SAMPLES = 200_000
MAX_TOUR_SAMPLES = 2_000_000
MAX_PARAMETERS = 256
MAX_TRIALS = 2_000
MAX_AXES = 6
MAX_VARIABLES = 8
MAX_UNIT_LENGTH = 20
MAX_DELAY_SAMPLES = 200
MAX_TABLE_POINTS = 1_000_000
MAX_SAMPLE_VALUE = 1e30  # loggers mark invalid samples with the largest float32
