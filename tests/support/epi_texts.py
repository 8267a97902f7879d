"""Model texts to which tests of the language add a line."""

SIR = """title "An outbreak – of flu"
parameter beta = 0.3
parameter gamma = 0.1
compartment S = 99
compartment I = 1
infected I
infection: S -> I @ beta * S * I / N
recovery: I -> @ gamma * I - 0
"""
AGES = "group age = young, old\ncompartment X[age] = 1\n"
