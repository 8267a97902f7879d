"""Geneva's two waves of influenza in 1918: the autumn starts from the immunity that the spring left.

The parameters are those of Chowell, Ammon, Hengartner and Hyman (2006).
"""

import matplotlib.pyplot as plt
import numpy as np

import kermack as km

spring_model = km.load("geneva-1918-spring")
spring = km.solve(spring_model, np.arange(spring_model.until + 1))

# Keep the spring's S, R and D, and put in the first cases of the autumn.
autumn_model = km.load("geneva-1918-autumn").start_from(spring).set(E=9, I=34, A=0, J=0)
autumn = km.solve(autumn_model, np.arange(autumn_model.until + 1))

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
waves = {}
for name, model, result, start in [
    ("spring", spring_model, spring, 0),
    ("autumn", autumn_model, autumn, spring_model.until),
]:
    effective = km.r_effective(model, result)
    waves[name] = wave = {
        "r0": km.r0(model),
        "effective": float(effective[0]),
        "admissions": float(result["admission"].sum()),
        "deaths": float(result["fatality"].sum()),
    }
    print(
        f"{name}: R0 = {wave['r0']:.2f}, effective number at the start {wave['effective']:.2f}, "
        f"{wave['admissions']:,.0f} admissions, {wave['deaths']:,.0f} deaths"
    )
    days = start + result["time"]
    top.plot(days[1:], result["admission"][1:], label=name)  # an event's count covers the day before
    bottom.plot(days, effective)

# What if the autumn's virus had met a population with no immunity?
unprotected = km.solve(autumn_model.set(S=spring_model.initial["S"], R=0), autumn["time"])
averted = float(unprotected["admission"].sum()) - waves["autumn"]["admissions"]
print(f"Immunity from the spring averted {averted:,.0f} admissions in the autumn.")

top.set(title="Influenza in Geneva, 1918", ylabel="admissions to hospital per day")
top.legend()
bottom.axhline(1, color="grey", linestyle=":")
bottom.set(xlabel="days since the spring wave began", ylabel="effective reproduction number")
figure.savefig("geneva_1918.png")
