"""Noise in transmission can end an infection whose R0 is above 1 (Gray, Greenhalgh, Hu, Mao and Pan 2011)."""

import matplotlib.pyplot as plt
import numpy as np

import kermack as km

model = km.load("sis-noise")
p, size = model.parameters, sum(model.initial.values())
removal = p["mu"] + p["gamma"]
r0 = p["beta"] * size / removal
print(f"Without noise, R0 = {r0:.3f}.")

times = np.linspace(0, 150, 601)
figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
threshold, growth, level = {}, {}, {}
for sigma, colour in [(0.03, "C0"), (0.035, "C1")]:
    runs = km.simulate(model.set(sigma=sigma), times, runs=64, seed=1, method="sde", demographic=False)
    late = runs["I"].sel(time=slice(50, None))
    threshold[sigma] = r0 - (sigma * size) ** 2 / (2 * removal)
    growth[sigma] = float(np.log(late[:, -1] / late[:, 0]).mean()) / 100
    level[sigma] = float(late.mean())

    print(f"sigma = {sigma}: the stochastic threshold is {threshold[sigma]:.3f}")
    print(f"  after day 50, the mean of I is {level[sigma]:.2g}, and ln I changes by {growth[sigma]:.2f} a day")
    if threshold[sigma] < 1:
        print(f"  in theory it dies out, and ln I changes by {removal * (threshold[sigma] - 1):.3f} a day")
    lines = ax.plot(times, runs["I"][:5].T, color=colour, linewidth=0.7)
    lines[0].set_label(f"sigma = {sigma}, stochastic threshold {threshold[sigma]:.3f}")

ax.set(
    title=f"Five runs at each strength of noise, with R0 = {r0:.3f}", xlabel="days", ylabel="infectious", yscale="log"
)
ax.legend(loc="lower left")
figure.savefig("extinction_by_noise.png")
