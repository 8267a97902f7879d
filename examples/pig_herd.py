"""One infected pig: no epidemic, a minor one or a major one? After MacKenzie and Bishop (2001).

A minor epidemic is over within a year, and a major one is not. The herd's numbers are illustrative.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import kermack as km

RUNS = 500
herd = km.load("pig-herd")
classes, p = herd.groups["pigs"], herd.parameters
first_cases = dict(zip(classes, np.eye(len(classes)), strict=True))
size = p["size"].sum()
animals_in_a_year = size + 365 * (p["fertility"] + p["culling"]) * p["size"][0]  # with piglets and new sows


def epidemics(model):
    """A row for each class of first case. The last four columns describe the major epidemics."""
    rows = {}
    for seed, (name, first) in enumerate(first_cases.items()):
        runs = km.outcomes(model.set(I=first), runs=RUNS, seed=seed, until=365).to_dataframe()
        none, major = runs.ended & (runs.final_size == 0), ~runs.ended
        rows[name] = row = {"none": none.mean(), "minor": (~none & ~major).mean(), "major": major.mean()}
        if major.any():
            row["share infected"] = (1 + runs.final_size[major].mean()) / animals_in_a_year
            row["peak share"] = runs.peak[major].mean() / size
            row["R0 from share"] = km.estimate_r0(attack_rate=row["share infected"])
            row["R0 from peak"] = km.estimate_r0(peak=row["peak share"])
    return pd.DataFrame(rows).T


# New housing: partitions halve each animal's contacts within its own class.
partitioned = p["C"] * (1 - np.eye(len(classes)) / 2)
housings = {"present housing": herd, "with partitions": herd.set(C=partitioned)}

figure, axes = plt.subplots(1, 2, sharey=True, figsize=(10, 4.5), layout="constrained")
tables = {}
for ax, (housing, model) in zip(axes, housings.items(), strict=True):
    tables[housing] = table = epidemics(model)
    title = f"{housing}: R0 = {km.r0(model):.2f}"
    print(title, table.to_string(float_format="{:.2f}".format, na_rep="-"), "", sep="\n")
    table[["none", "minor", "major"]].plot.bar(ax=ax, stacked=True, rot=0, legend=False, color=["0.8", "C0", "C3"])
    ax.set(title=title, xlabel="class of the first case", ylabel="probability")
print("The estimates of R0 assume a closed herd that mixes evenly, which this is not.\n")

# A check: if no animal moves, a first case in contact with n others infects none with probability γ / (γ + βn).
still = herd.set(moving=0, selling=0, fertility=0, culling=0)
no_epidemic = pd.DataFrame(index=classes, columns=["simulated", "formula"], dtype=float)
for seed, (name, first) in enumerate(first_cases.items()):
    runs = km.outcomes(still.set(I=first), runs=4 * RUNS, seed=seed, until=math.inf)
    n = first @ p["C"] @ (p["size"] - first)
    no_epidemic.loc[name] = float((runs["final_size"] == 0).mean()), p["gamma"] / (p["gamma"] + p["beta"] * n)
print("No epidemic, in a herd without movement", no_epidemic.round(3), sep="\n")

figure.legend(*axes[0].get_legend_handles_labels(), title="epidemic", loc="outside right center")
figure.savefig("pig_herd.png")
