"""Slow, plain references for chains, in as many digits as they need."""

import mpmath as mp
import numpy as np
from scipy import sparse


def sis_rates(n, beta, gamma):
    i = np.arange(n + 1.0)
    return sparse.diags_array([(beta * i * (n - i) / n)[:-1], gamma * i[1:]], offsets=[1, -1], format="csr")


def generator(rates):
    rates = rates.toarray() if sparse.issparse(rates) else np.array(rates, float)
    return rates - np.diag(rates.sum(axis=1))


def negated_block(rates, kept):
    """Minus the generator on the kept states, with its diagonal summed in the current precision."""
    rates = rates.toarray() if sparse.issparse(rates) else np.asarray(rates)
    block = -mp.matrix(rates[np.ix_(kept, kept)].tolist())
    for place, state in enumerate(kept):
        block[place, place] = mp.fsum(rate for other, rate in enumerate(rates[state].tolist()) if other != state)
    return block
