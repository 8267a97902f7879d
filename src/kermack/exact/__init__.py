"""Exact probabilities for small populations, from the Markov chain that a model defines.

Every function takes ``cap``, for a model whose states have no bound, and ``max_states``, past which it refuses.
A number as ``cap`` applies to each compartment that conservation does not bound, and to the final size or the peak
where that is the question. A dict, such as ``{"S": 200, "final_size": 500}``, caps just what it names.
"""

from kermack.exact.branching import outbreak_probability
from kermack.exact.courses import TimeCourse, distribution
from kermack.exact.durations import Duration, duration
from kermack.exact.peaks import peak
from kermack.exact.quasi import QuasiStationary, quasi_stationary
from kermack.exact.sizes import final_size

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
