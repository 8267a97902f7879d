"""Exact probabilities for small populations, from the Markov chain that a model defines.

Every function takes ``cap``, for a model whose states have no bound, and ``max_states``, past which it refuses.
A number as ``cap`` applies to each compartment that conservation does not bound, and to the final size or the peak
where that is the question. A dict, such as ``{"S": 200, "final_size": 500}``, caps just what it names.
"""

from kermack.exact.branching import outbreak_probability
from kermack.exact.extinction_time import Duration, duration
from kermack.exact.master_equation import TimeCourse, distribution
from kermack.exact.outbreak_peak import peak
from kermack.exact.outbreak_size import final_size
from kermack.exact.qsd import QuasiStationary, quasi_stationary

__all__ = [
    "Duration",
    "QuasiStationary",
    "TimeCourse",
    "distribution",
    "duration",
    "final_size",
    "outbreak_probability",
    "peak",
    "quasi_stationary",
]
