"""The model as a plain value: what the user wrote (``syntax``), and what it means (``flat``)."""

from kermack.model.model import Model

__all__ = ["Model"]
