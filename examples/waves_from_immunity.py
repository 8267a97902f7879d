"""Waves without seasons: they last if people lose their immunity at much the same time after infection.

Time is in infectious periods, R0 is 2, and immunity lasts w on average (Hethcote and Levin 1989).
"""

import matplotlib.pyplot as plt
import numpy as np

import kermack as km

staged = km.load("sirs-stages")
models = {
    "2 stages": staged.set(n=2),
    "10 stages": staged.set(n=10),
    "a fixed stay": km.load("sirs-delay"),
}

figure, axes = plt.subplots(len(models), 2, sharex="col", figsize=(10, 8), layout="constrained")
hopf, paths = {}, {}
for (left, right), (name, model) in zip(axes, models.items(), strict=True):
    # At a Hopf point, a cycle is born as the endemic equilibrium gains or loses its stability.
    diagram = km.bifurcation(model, "w", (1, 47))
    hopf[name] = [point.value for point in diagram.points if point.kind == "hopf"]
    found = ", ".join(f"{w:.3f}" for w in hopf[name])
    print(f"Immunity in {name}:", f"Hopf at w = {found}" if found else "no Hopf point for w from 1 to 47")
    diagram.plot(left)
    left.set(title=f"{name}: equilibria")

    paths[name] = km.solve(model.set(w=15), np.linspace(0, 300, 1500))["I"]
    right.plot(paths[name]["time"], paths[name])
    right.set(title=f"{name}: w = 15", ylabel="infectious")
axes[-1, 1].set(xlabel="time (infectious periods)")
figure.savefig("waves_from_immunity.png")
