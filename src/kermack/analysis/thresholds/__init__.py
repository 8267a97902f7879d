"""Thresholds: R0 and all that follows from a model's equations while cases are few. Start reading at ``r0``.

For kermack's own use, and never warning: ``threshold`` (R0 and the start, with notes as data), ``r0_at`` (R0 for other
values, quickly), and ``critical_share``, ``sensitivities`` and ``attack_shares``. The formula for R0 is left in
``r0_symbolic``, which imports SymPy.
"""

from kermack.analysis.thresholds.attack_rate import attack_rate, attack_shares
from kermack.analysis.thresholds.growth_rate import doubling_time, growth_rate
from kermack.analysis.thresholds.herd_immunity import critical_share, herd_immunity
from kermack.analysis.thresholds.r0 import Threshold, baseline_of, r0, r0_at, threshold
from kermack.analysis.thresholds.r0_estimators import estimate_r0
from kermack.analysis.thresholds.r0_sensitivity import r0_sensitivity, sensitivities
from kermack.analysis.thresholds.r_effective import r_effective

__all__ = [
    "Threshold",
    "attack_rate",
    "attack_shares",
    "baseline_of",
    "critical_share",
    "doubling_time",
    "estimate_r0",
    "growth_rate",
    "herd_immunity",
    "r0",
    "r0_at",
    "r0_sensitivity",
    "r_effective",
    "sensitivities",
    "threshold",
]
