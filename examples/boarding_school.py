"""Influenza in a boarding school (BMJ 1978): one model, three likelihoods, and how much the choice matters."""

import kermack as km

model = km.load("boarding-school")

# The Poisson fit warns that the counts scatter too much for it: its narrow interval is not to be trusted.
fits = {name: km.fit(model, free=["beta", "gamma"], likelihood=name) for name in ("least-squares", "poisson", "negbin")}
for name, fit in fits.items():
    low, high = fit.r0_interval
    print(f"{name:>13}: R0 = {fit.r0:.2f} ({low:.2f} to {high:.2f})")

print(fits["negbin"])
fits["negbin"].plot(ahead=4).savefig("boarding_school.png")
