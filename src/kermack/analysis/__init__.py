"""Thresholds, equilibria and bifurcations of the differential equations."""
