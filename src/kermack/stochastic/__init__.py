"""Stochastic simulation. ``api`` checks the arguments, and makes the job of one of three packages:

``gillespie``     exact, by Gillespie's direct method
``fixed_step``    binomial tau-leaping, the discrete-time Markov chain, and the chemical Langevin equation
``network``       exact on a contact network, by rejection sampling

``state`` holds runs between advances, as particles, and ``job`` what all the jobs share.
"""
