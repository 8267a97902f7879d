"""Sequential Monte Carlo: the particle filter behind ``ParticleLikelihood`` and ``particle_filter``.

``reports`` lays the data out, ``weights`` scores particles against them, ``resampling`` picks ancestors, and
``bootstrap`` is the compiled loop around those and an engine's ``advance``. ``sweep`` runs it from Python.
"""
