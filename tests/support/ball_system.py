"""The final size of the SIR epidemic with any infectious period, from Ball's (1986) triangular system."""

import mpmath


def ball_final_size(susceptibles, infectives, pair_rate, transform):
    """P(k further cases) for k = 0, ..., susceptibles. `transform` is the period's Laplace transform."""
    with mpmath.workdps(60 + 2 * susceptibles):
        n, found = susceptibles, []
        for j in range(n + 1):
            escape = transform(mpmath.mpf(pair_rate) * (n - j))
            known = sum(mpmath.binomial(n - k, j - k) * p / escape ** (k + infectives) for k, p in enumerate(found))
            found.append((mpmath.binomial(n, j) - known) * escape ** (j + infectives))
        return [float(p) for p in found]
