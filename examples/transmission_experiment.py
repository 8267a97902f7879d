"""Does a vaccine stop the spread? A transmission experiment, with vaccinated pens against controls.

The data are simulated, so the truth is known: R is 3.2 among controls, and the vaccine cuts it by 75%, to 0.8.
"""

import numpy as np
import pandas as pd

import kermack as km

TRUTH = {"beta": 0.8, "gamma": 0.25, "efficacy": 0.75}
model = km.parse("""
unit day
parameter beta = 0.5
parameter gamma = 0.2
parameter efficacy = 0.5
parameter vaccinated = 0
compartment I = 2
compartment S = 10 - I
compartment R = 0
infected I
infection: S -> I @ beta * (1 - efficacy * vaccinated) * S * I / N
recovery: I -> R @ gamma * I
observe positive ~ binomial(I, 0.9)
""")

# Twelve pens of ten. Three pigs in each are inoculated, of which it takes in two or three. A daily swab finds nine in
# ten of those that shed, and on day 7 nobody swabs.
pens = pd.DataFrame({"vaccinated": np.repeat([0, 1], 6), "seeded": np.tile([3, 2, 3], 4)})


def experiment(seed):
    own = {"vaccinated": pens["vaccinated"], "I": pens["seeded"]}
    swabs = km.simulate_reports(model.set(TRUTH), range(1, 15), method="gillespie", vary=own, seed=seed)
    swabs = swabs[swabs["time"] != 7].join(pens, on="run")
    return swabs.assign(pen=swabs["run"] + 1)[["pen", "vaccinated", "seeded", "time", "positive"]]


def analyse(swabs, method="markov"):
    free = {"beta": None, "gamma": None, "efficacy": (-2, 1)}  # a vaccine may do harm, so 0 is no bound
    return km.fit(model, swabs, method=method, by="pen", initial={"I": "seeded", "vaccinated": "vaccinated"}, free=free)


if __name__ == "__main__":
    fit = analyse(experiment(seed=1))
    table = fit.to_frame()
    print(fit, end="\n\n")
    print("Vaccine efficacy: {estimate:.0%} (95% interval {low:.0%} to {high:.0%})".format(**table.loc["efficacy"]))
    for group, name in enumerate(["controls", "the vaccinated"]):
        row = table.loc[f"R0[vaccinated={group}]"]
        print(f"R among {name}: {row['estimate']:.2f} ({row['low']:.2f} to {row['high']:.2f})")
    fit.plot().savefig("transmission_experiment.png")
