"""Models that release 0.1 pickled name this module, so it must stay. ``Model`` is defined in ``model.py``."""

from kermack.model.model import Model as Model
