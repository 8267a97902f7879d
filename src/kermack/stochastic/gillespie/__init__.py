"""Exact simulation, event by event: the stochastic simulation algorithm (SSA) by the direct method (Gillespie 1977).

An engine advances a run by a block of steps and writes a trace of their times and transitions. ``trace`` replays it:
it records outputs, and stops the run where something other than an event happens, so that actions can be settled and
the engine restarted. Waiting times are memoryless, so steps that an engine took past such a point are simply dropped.

``direct_simd`` advances many runs at once in vector registers. ``direct_tree`` advances one, updates only the rates
that an event touches, and keeps the clocks of fixed waits. ``job`` chooses between them. Rates that depend on time are
thinned (Lewis and Shedler 1979) against interval bounds over a window of time.
"""
