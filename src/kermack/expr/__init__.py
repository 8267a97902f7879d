"""Scalar expressions as one shared graph (``terms``), with their calculus, interval bounds and derivatives."""
