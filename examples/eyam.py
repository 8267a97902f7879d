"""Plague in Eyam (Raggett 1982): where the whole state was seen, the Markov chain's own likelihood can be used."""

import kermack as km

fit = km.fit(km.load("eyam"), free=["beta", "alpha"], likelihood="exact")
print(fit)
print(f"A case lasts {30.44 / fit.estimates['alpha']:.1f} days on average.")

sizes = km.exact.final_size(fit.model)
print(f"There were 171 new cases. The fitted chain gives that many or more with chance {1 - sizes.cdf(170):.2f}.")

fit.plot().savefig("eyam.png")
