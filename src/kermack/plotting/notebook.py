"""A figure that a notebook shows once."""

from matplotlib import pyplot
from matplotlib.figure import Figure


class ShownOnce(Figure):
    """The inline backend shows every open figure when a cell ends, also one just shown as the value of that cell."""

    def _repr_mimebundle_(self, **_: object) -> None:
        """IPython asks this first. It then draws the figure in its usual way, since nothing is returned."""
        if "inline" in pyplot.get_backend():
            pyplot.close(self)
