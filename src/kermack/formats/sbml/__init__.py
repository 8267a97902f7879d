"""SBML levels 2 and 3, in and out. Only reading needs python-libsbml, which is imported when a file is read."""

from kermack.formats.sbml.read import read_sbml
from kermack.formats.sbml.write import to_sbml

__all__ = ["read_sbml", "to_sbml"]
