"""What ``solve``, ``simulate`` and ``outcomes`` share: their arguments, actions, batches of runs, and results."""
