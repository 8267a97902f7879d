"""Measles fades out between epidemics in a small town, at times in a large one, and not in a city (Bartlett 1957)."""

import matplotlib.pyplot as plt
import numpy as np

import kermack as km

model = km.load("measles")
weeks = np.arange(20 * 52 + 1) / 52

figure, axes = plt.subplots(3, sharex=True, figsize=(8, 7), layout="constrained")
absent = {}
for ax, (population, runs) in zip(axes, [(10_000, 10), (210_000, 10), (3_000_000, 2)], strict=True):
    result = km.simulate(model.set(population=population), weeks, runs=runs, seed=1, record=["E", "I"])
    infected = result["E"] + result["I"]
    absent[population] = float((infected == 0).mean())
    title = f"{population:,} people: nobody is infected in {absent[population]:.0%} of weeks"
    print(f"{title}, over {runs} runs of {weeks[-1]:.0f} years")

    first = infected.isel(run=0)
    ax.plot(weeks, first)
    ax.fill_between(weeks, 0, first.max(), where=first == 0, color="0.88", linewidth=0)
    ax.set(title=title, ylabel="infected", ylim=0)
axes[-1].set(xlabel="years (one run each; grey where nobody is infected)")
figure.savefig("measles_fade_out.png")
