"""Thresholds: R0 and all that follows from a model's equations while cases are few.

For kermack's own use, and never warning: ``threshold`` (R0 and the start, with remarks as data), ``r0_at`` (R0 for
other values, quickly), and ``closed_form``, ``critical_share``, ``sensitivities`` and ``attack_shares``.
"""

from kermack.deterministic.analysis.thresholds.attack import attack_rate, attack_shares
from kermack.deterministic.analysis.thresholds.baseline import r0_at
from kermack.deterministic.analysis.thresholds.effective import r_effective
from kermack.deterministic.analysis.thresholds.estimates import estimate_r0
from kermack.deterministic.analysis.thresholds.formula import closed_form, r0_formula
from kermack.deterministic.analysis.thresholds.growth import doubling_time, growth_rate
from kermack.deterministic.analysis.thresholds.remarks import Note
from kermack.deterministic.analysis.thresholds.reproduction import Threshold, baseline_of, r0, threshold
from kermack.deterministic.analysis.thresholds.sensitivity import r0_sensitivity, sensitivities
from kermack.deterministic.analysis.thresholds.vaccination import critical_share, herd_immunity

__all__ = [
    "Note",
    "Threshold",
    "attack_rate",
    "attack_shares",
    "baseline_of",
    "closed_form",
    "critical_share",
    "doubling_time",
    "estimate_r0",
    "growth_rate",
    "herd_immunity",
    "r0",
    "r0_at",
    "r0_formula",
    "r0_sensitivity",
    "r_effective",
    "sensitivities",
    "threshold",
]
