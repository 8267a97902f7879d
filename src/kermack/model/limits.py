"""Limits on the size of a model. They lie well above real use, and exist so that a refusal is quick."""

FILE_BYTES = 5_000_000
NESTING = 100
LEVELS = 100_000
STATES = 100_000
EVENTS = 300_000
TERMS = 6_000_000
STAGES = 1_000
