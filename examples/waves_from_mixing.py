"""Do ages or a contact matrix keep waves going? Hethcote and Levin (1989) report cycles for some matrices.

The first case is the catalogue's SIR by year of age. The others have three age groups, with illustrative numbers.
A cycle whose trough is below one person exists only in the equations: real infection would fade out.
"""

import matplotlib.pyplot as plt
import numpy as np

import kermack as km

model = km.parse("""
unit year
group age = infant, child, adult
parameter width[age] = [5, 10, 60]                                # years in each group
parameter size[a in age] = 10000 * width[a]
parameter C[age, age] = [[1, 2, 6], [1, 10, 6], [0.5, 1, 2]]      # size[a] C[a, b] is symmetric
parameter beta = 20
parameter gamma = 26
parameter eps = 0                                                 # strength of a yearly swing in the matrix
compartment S[a in age] = size[a] - I[a] - R[a]
compartment I[age] = [100, 100, 20]
compartment R[age] = [35000, 88000, 590000]
infected I
let force[a in age] = beta * (1 + eps * cos(2 * pi * t)) * sum(C[a, b] * I[b] / size[b] for b in age)
infection[a in age]: S[a] -> I[a] @ force[a] * S[a]
recovery[a in age]:  I[a] -> R[a] @ gamma * I[a]
birth: -> S[infant] @ 10000
ageing_S[a in age]: S[a] -> S[next(a)] @ S[a] / width[a]
ageing_I[a in age]: I[a] -> I[next(a)] @ I[a] / width[a]
ageing_R[a in age]: R[a] -> R[next(a)] @ R[a] / width[a]
death_S: S[adult] -> @ S[adult] / width[adult]
death_I: I[adult] -> @ I[adult] / width[adult]
death_R: R[adult] -> @ R[adult] / width[adult]
""")
cases = {
    "100 ages, even mixing": km.load("sir-age"),
    "symmetric contacts": model,
    "children infect infants twice as readily": model.set({"C[infant, child]": 4}),
    "children infect infants, but never the reverse": model.set(C=[[1, 20, 1], [0, 10, 1], [0, 1, 1]]),
    "symmetric contacts that swing yearly": model.set(eps=0.05),
}

figure, axes = plt.subplots(len(cases), sharex=True, figsize=(8, 9), layout="constrained")
swing = {}
for ax, (name, case) in zip(axes, cases.items(), strict=True):
    result = km.solve(case, np.linspace(0, 300, 6001), record=["I"])
    infected = result["I"].sum("age")
    late = infected.sel(time=slice(280, None))
    swing[name] = float((late.max() - late.min()) / late.mean())
    verdict = "the waves last" if swing[name] > 0.01 else "no cycle appears"
    print(f"{name}: {verdict} (in the last 20 years, from {late.min():.5g} to {late.max():.5g} are infectious)")

    early = infected.sel(time=slice(0, 80))
    ax.plot(early["time"], early)
    ax.set(title=f"{name}: {verdict}", ylabel="infectious")
axes[-1].set(xlabel="years")
figure.savefig("waves_from_mixing.png")
