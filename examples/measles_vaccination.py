"""Measles in a city: what vaccination and the birth rate do to its epidemics."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import kermack as km

model = km.load("measles")
r0 = km.r0(model)
print(f"R0 = {r0:.1f}, so 1 / R0 = {1 / r0:.4f}, and elimination takes a coverage of {km.herd_immunity(model):.0%}.")

# Below that coverage, vaccination makes infection rarer and later, but leaves as many people susceptible.
people = model.parameters["population"]
summaries = {p: km.endemic_summary(model.set(p=p, eps=0)) for p in [0, 0.4, 0.8]}
table = pd.DataFrame(
    [(s.susceptible_share, s.mean_age, s.period, s.incidence * people) for s in summaries.values()],
    index=pd.Index(summaries, name="coverage"),
    columns=["susceptible share", "mean age at infection", "years between epidemics", "infections per year"],
)
print(table.to_string(float_format="{:.3g}".format, formatters={"infections per year": "{:,.0f}".format}))

figure, (top, middle, bottom) = plt.subplots(3, sharex=True, figsize=(8, 7), layout="constrained")
weeks = np.arange(20 * 52 + 1) / 52

# More births refill the susceptibles sooner.
cycles = {}
for ax, mu in [(top, 0.02), (middle, 0.04)]:
    city = model.set(mu=mu)
    cycles[mu] = km.attractor(city).name
    title = f"{1000 * mu:.0f} births per 1,000 people a year: {cycles[mu]} epidemics"
    print(title)
    settled = city.start_from(km.solve(city, [100]))  # a whole number of years keeps the seasons in step
    ax.plot(weeks[1:], km.solve(settled, weeks)["infection"][1:])
    ax.set(title=title, ylabel="infections per week", ylim=0)

# Vaccination starts in year 4. Cases are scarce for a while, until the unvaccinated have built up again.
settled = model.start_from(km.solve(model, [100]))
campaign = km.parse(settled.to_text() + "\nat 4: p = 0.8")
cases = km.solve(campaign, weeks)["infection"][1:]
yearly = cases.to_numpy().reshape(-1, 52).sum(axis=1)
expected = table.loc[0.8, "infections per year"]
quiet = np.flatnonzero(yearly < expected / 2)  # years with under half the new long-run level
spell = np.split(quiet, np.flatnonzero(np.diff(quiet) > 1) + 1)[0]  # the first unbroken run of quiet years
print(
    f"With 80% vaccinated from year 4, the {len(spell)} years from year {spell[0]} average {yearly[spell].mean():,.0f} "
    f"infections, against {expected:,.0f} in the long run."
)
print(f"The worst year after that has {yearly[spell[-1] + 1 :].max():,.0f}.")
bottom.plot(cases["time"], cases)
bottom.axvspan(spell[0], spell[-1] + 1, color="0.9")
bottom.set(title="80% of newborns vaccinated from year 4: a quiet spell", xlabel="years", ylabel="infections per week")
figure.savefig("measles_vaccination.png")
