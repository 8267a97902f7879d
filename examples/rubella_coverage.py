"""Rubella: vaccinating only some infants can raise the number of infections at childbearing age.

Those who are missed meet the virus later in life (Anderson and May 1983). The numbers are illustrative.
"""

import matplotlib.pyplot as plt
import numpy as np

import kermack as km

model = km.load("rubella-age")
coverage = np.arange(0, 100, 5) / 100

# One run for each coverage, long enough for the first vaccinated infants to have been replaced several times.
result = km.solve(model, [300], vary={"p": coverage}, record=["at_risk", "immune"]).isel(time=-1)
at_risk = result["at_risk"].to_numpy()
worse = coverage[at_risk > at_risk[0]]

print(f"R0 = {km.r0(model):.1f}. Without vaccination, {at_risk[0]:.0f} infections a year are at childbearing age.")
print(f"The worst coverage is {coverage[at_risk.argmax()]:.0%}, with {at_risk.max():.0f} a year.")
print(f"Coverage from {worse.min():.0%} to {worse.max():.0%} gives more of them than none at all.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
left.plot(100 * coverage, at_risk, marker="o")
left.axhline(at_risk[0], color="grey", linestyle=":")
left.set(title="Infections at childbearing age", xlabel="infants vaccinated (%)", ylabel="infections per year")

for run in [0, 10, 17]:
    right.plot(model.groups["age"], 100 * result["immune"][run], marker="o", label=f"{coverage[run]:.0%}")
right.set(title="Immunity by age", xlabel="age (years)", ylabel="immune (%)")
right.tick_params("x", rotation=45)
right.legend(title="coverage")
figure.savefig("rubella_coverage.png")
