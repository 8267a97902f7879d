"""Exact simulation, event by event (Gillespie 1977).

An engine advances a run by a block of steps and writes a trace of their times and transitions. The ledger replays
the trace: it records outputs, runs actions, and restarts the engine where something other than an event happened.
Waits are memoryless, so steps that an engine took past such a point are simply dropped.

``lockstep`` advances many runs at once in vector registers. ``scalar`` advances one, updates only the rates that an
event touches, and keeps the clocks of fixed waits. Rates that depend on time are thinned (Lewis and Shedler 1979)
against interval bounds over a window of time.
"""
