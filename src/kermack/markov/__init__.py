"""Finite Markov chains, dense or sparse, in discrete or continuous time."""

from kermack.markov.chain import MarkovChain
from kermack.markov.hitting import HittingTime

__all__ = ["HittingTime", "MarkovChain"]
