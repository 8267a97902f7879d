"""Seasons keep waves going. As they strengthen, the waves come yearly, every second year, and then irregularly."""

import matplotlib.pyplot as plt
import numpy as np

import kermack as km

model = km.load("sir-seasonal")
print(f"Without seasons, waves {km.endemic_summary(model.set(eps=0)).period:.2f} years apart die away.")

figure, axes = plt.subplots(4, sharex=True, figsize=(8, 8), layout="constrained")
attractors = {}
for ax, eps in zip(axes, [0, 0.02, 0.08, 0.3], strict=True):
    seasonal = model.set(eps=eps)
    attractors[eps] = km.attractor(seasonal)
    print(f"eps = {eps}: {attractors[eps].name}")

    result = km.solve(seasonal, np.linspace(0, 60, 3000))
    ax.plot(result["time"], result["I"])
    ax.set(title=f"eps = {eps}: {attractors[eps].name} in the long run", ylabel="infectious")
axes[-1].set(xlabel="years")
figure.savefig("waves_from_seasons.png")
