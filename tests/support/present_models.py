"""A model with every way of indexing an event, for its equations and its diagram."""

TRAVEL = """
group place = north, mid, south
group age = 1..3
parameter m[place, place] = [[0, 1, 2], [3, 0, 5], [7, 11, 0]]
compartment S[age, place] = [[1, 2, 3], [5, 7, 11], [13, 17, 19]]
compartment I[age, place] = [[23, 29, 31], [37, 41, 43], [47, 53, 59]]
compartment D = 4
infection[age, place]: S + I -> 2 I @ S * I / 7
travel[x in age, a in place, b in place if a != b]: S[x, a] -> S[x, b] @ m[a, b] * S[x, a]
older[x in age, p in place]: I[x, p] -> I[next(x), p] @ x * I[x, p]
home[p in place if p != north]: I[2, p] -> S[1, north] (0.25) | 2 D (0.75) @ I[2, p]
"""
