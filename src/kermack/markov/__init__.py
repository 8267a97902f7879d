"""Finite Markov chains, dense or sparse, in discrete or continuous time.

``chain`` is the public face. ``first_passage``, ``phase_type`` and ``stationary`` answer its questions by GTH
elimination (``gth``, ``ordering``, ``extended_range``) and by ``uniformisation`` (uniformization, or randomization).
``jump_process`` and ``state_space`` turn a model into a chain.
"""

from kermack.markov.chain import MarkovChain
from kermack.markov.first_passage import HittingTime

__all__ = ["HittingTime", "MarkovChain"]
