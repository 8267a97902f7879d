"""What every engine needs while it runs: status codes, random numbers, actions, discontinuities, outputs, ``vary``."""
