"""From data to a decision: a fit, its posterior, two scenarios and a plan, for the boarding school of 1978.

The counts are real (BMJ 1978). The measures, and the 150 beds, are made up.
"""

import kermack as km

school = km.load("boarding-school")
print(km.fit(school, free=["beta", "gamma"]))
posterior = km.sample(school, free=["beta", "gamma"], seed=1)
draws = posterior.draws(200, seed=1)

model = km.parse("""
title "Measures in a boarding school"
unit day
group period = 1..4
parameter u[period] = 0    # the share of contacts that is cut, for three days each
parameter beta = 1.7
parameter gamma = 0.45
compartment S = 762
compartment I = 1
compartment R = 0
infected I
let cut = pieces(u, 2, 14)
infection: S -> I @ beta * (1 - cut) * S * I / N
recovery: I -> R @ gamma * I
until 40

scenario distancing: u = 0.3
scenario isolation: at 2: gamma = 1.25 * gamma
""")

# Both measures meet the same draws, so the comparison carries the uncertainty of the fit.
scenarios = km.compare(model, vary=draws)
print(scenarios)

# The least disruption that holds the expected peak to the beds. The table says in how many draws they suffice.
plan = km.optimize(
    model, {"u": (0, 0.7)}, minimize="integral(cut^2)", subject_to=["peak(I) <= 150"], vary=draws[:50], starts=2
)
print(plan)
plan.plot().savefig("from_data_to_decision.png")
