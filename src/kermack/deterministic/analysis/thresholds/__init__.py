"""Thresholds: R0 and all that follows from a model's equations while cases are few.

``threshold`` (R0 with its remarks as data) and ``r0_at`` (R0 for other values, quickly) are for kermack's own use.
"""

from kermack.deterministic.analysis.thresholds.baseline import r0_at
from kermack.deterministic.analysis.thresholds.effective import r_effective
from kermack.deterministic.analysis.thresholds.growth import doubling_time, growth_rate
from kermack.deterministic.analysis.thresholds.reproduction import Threshold, r0, threshold

__all__ = ["Threshold", "doubling_time", "growth_rate", "r0", "r0_at", "r_effective", "threshold"]
