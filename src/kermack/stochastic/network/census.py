"""Each node's probability of infection.

A job's only product is a row for each run, and a row of nodes for each run would not fit in memory. So the runs are
made a second time, from the same seed, as a few blocks that each give one row of counts. Whole numbers add up exactly,
so neither the blocks nor where they run shows in the result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kermack.ensemble.control import DONE, interrupted
from kermack.ensemble.variation import Variation
from kermack.stochastic.network.job import NetworkJob
from kermack.stochastic.network.population import NODE, RISK

if TYPE_CHECKING:
    import xarray as xr

_SCRATCH = 1_000_000


@dataclass
class Census:
    """A job whose "run" b counts, for each node, the runs of block b that infect it."""

    job: NetworkJob
    runs: int
    variation: Variation
    blocks: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.job.population.graph),)

    def fill(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> None:
        most = max(1, _SCRATCH // math.prod(self.job.shape))
        out[:] = 0
        for row, counts in enumerate(out):
            control[DONE] = row
            low, high = (self.runs * block // self.blocks for block in (first + row, first + row + 1))
            for start in range(low, high, most):
                end = min(start + most, high)
                scratch = np.empty((end - start, *self.job.shape))
                self.job.follow(scratch, start, self.variation.part(start, end), control, counts)
                if interrupted(control):
                    return

    def add_to(self, result: xr.Dataset, counts: np.ndarray) -> xr.Dataset:
        import pandas as pd

        labels = pd.Index(list(self.job.population.graph.labels), tupleize_cols=False).to_numpy()
        return result.assign_coords({NODE: labels}).assign({RISK: (NODE, counts.sum(axis=0) / self.runs)})
