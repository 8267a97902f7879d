"""The equations of a model: their solution, thresholds, equilibria and bifurcations."""
