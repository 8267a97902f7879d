"""The report: one page that opens with the answers about a model, and then shows where they come from."""

from kermack.present.reporting.build import report

__all__ = ["report"]
