"""Solving a model's ordinary and delay differential equations, and its difference equations.

``api`` is ``solve``, and ``solver`` serves the same equations to fitting and analysis. ``system`` compiles the
right-hand side with the steps of ``dop853``. ``integrate`` is the loop around those steps, which calls ``events`` for
thresholds and ``delays`` for fixed waits; ``state`` lays out the array that they share. ``lsoda`` takes stiff
stretches, and ``simd`` many plain runs at once.
"""
