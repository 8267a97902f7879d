"""Finite Markov chains, dense or sparse, in discrete or continuous time."""

from kermack.markov.chain import MarkovChain
from kermack.markov.first_passage import HittingTime

__all__ = ["HittingTime", "MarkovChain"]
