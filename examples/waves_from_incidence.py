"""Waves from incidence lambda I^p S, with and without a fixed stay in R (Hethcote and Levin 1989).

With p > 1, a few cases always die out but many can cycle. With p < 1 the infection always persists, and here it
cycles only with the fixed stay.
"""

import matplotlib.pyplot as plt
import numpy as np

import kermack as km

model = km.load("seirs-nonlinear")
for point in km.bifurcation(model, "lambda", (20, 50)).points:
    print(f"p = 2: {point.kind} at lambda = {point.value:.3f}")

# A model is text, so one line can be swapped: immunity keeps its mean length, but now everyone has the same.
fixed = km.parse(model.to_text().replace("@ omega * R", "after fixed(1 / omega)"))
sublinear = {"p": 0.8, "lambda": 2, "omega": 1 / 15}
cases = {
    "p = 2, many first cases": model.set({"lambda": 37.6}),  # just below the Hopf point
    "p = 2, few first cases": model.set({"lambda": 37.6}, S=0.99, E=0, I=0.01, R=0),
    "p = 0.8, exponential stay in R": model.set(sublinear),
    "p = 0.8, fixed stay in R": fixed.set(sublinear),
}

figure, axes = plt.subplots(len(cases), sharex=True, figsize=(8, 8), layout="constrained")
attractors = {}
for ax, (name, case) in zip(axes, cases.items(), strict=True):
    attractors[name] = end = km.attractor(case)
    if end.kind == "cycle":
        verdict = f"a cycle of period {end.period:.1f}"
    else:
        verdict = f"no cycle, but an endemic {end.kind}" if end.endemic else "the infection dies out"
    print(f"{name}: {verdict}")

    result = km.solve(case, np.linspace(0, 200, 2000))
    ax.plot(result["time"], result["I"])
    ax.set(title=f"{name}: {verdict}", ylabel="infectious share")
axes[-1].set(xlabel="time (infectious periods)")
figure.savefig("waves_from_incidence.png")
