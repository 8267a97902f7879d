"""The other columns that an observed column reads row by row, such as the number who were tested."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kermack.errors import DataError


def covariates_of(frame: pd.DataFrame, others: Sequence[pd.DataFrame], source: str) -> np.ndarray:
    """The values ``[row, column]`` of ``others`` at the times of ``frame``. Each frame holds times and one column."""
    times, found = frame.iloc[:, 0], np.empty((len(frame), len(others)))
    for k, other in enumerate(others):
        found[:, k] = other.iloc[:, 1].set_axis(other.iloc[:, 0]).reindex(times).to_numpy(float)
        if (missing := np.isnan(found[:, k]) & frame.iloc[:, 1].notna().to_numpy()).any():
            when = str(times.iloc[int(np.argmax(missing))]).removesuffix(" 00:00:00").removesuffix(".0")
            raise DataError(
                f"{source}: at {frame.columns[0]} {when}, '{frame.columns[1]}' has a value but '{other.columns[1]}', "
                "which it reads, has none. Fill that cell in, or empty both."
            )
    return found
