"""SIRC against SIRS: with cross-immunity, more contact can mean less influenza.

Exposure restores the immunity of most people in C without making them ill (Casagrandi and others 2006).
"""

import matplotlib.pyplot as plt
import numpy as np

import kermack as km

sirc = km.load("sirc")
p = sirc.parameters

# The same model without C. Left alone, immunity lasts as long as R and C together do in SIRC.
sirs = km.parse(f"""
unit year
parameter omega = 1 / (1 / {p["delta"]} + 1 / {p["gamma"]})
parameter alpha = {p["alpha"]}
parameter mu = {p["mu"]}
parameter beta = {p["beta"]}
compartment S = 0.999
compartment I = 0.001
compartment R = 0
infected I
infection:  S -> I @ beta * S * I
recovery:   I -> R @ alpha * I
waning:     R -> S @ omega * R
turnover_I: I -> S @ mu * I
turnover_R: R -> S @ mu * R
""")

contacts = np.array([*range(150, 1000, 50), *range(1000, 2001, 200)])
figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
prevalence = {}
for name, model in {"SIRC": sirc, "SIRS": sirs}.items():
    # The endemic equilibrium comes last in the list.
    prevalence[name] = curve = np.array([km.equilibria(model.set(beta=beta))[-1].state["I"] for beta in contacts])
    shape = "only rises" if (np.diff(curve) > 0).all() else "rises and then falls"
    print(f"{name}: prevalence {shape}; it is greatest, {curve.max():.4%}, at beta = {contacts[curve.argmax()]}")
    ax.plot(contacts, 100 * curve, label=name)

ax.set(title="Endemic influenza", xlabel="beta (infectious contacts per year)", ylabel="infectious (% of people)")
ax.legend()
figure.savefig("cross_immunity.png")
