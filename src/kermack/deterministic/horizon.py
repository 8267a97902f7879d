"""How long to follow a model when nobody says."""

import numpy as np

from kermack.model import Model


def horizon(model: Model) -> float:
    """The model's ``until``, or else a time that shows what its equations do."""
    return model.until or 200.0


def default_times(model: Model) -> np.ndarray:
    """An even grid from 0 to the horizon."""
    return np.linspace(0, horizon(model), 201)
