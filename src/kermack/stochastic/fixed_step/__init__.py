"""The stochastic methods that advance in steps of dt, around the one ``loop``.

``method="binomial"`` is binomial tau-leaping (``euler_multinomial``), ``"dtmc"`` a discrete-time Markov chain
(``dtmc``), and ``"sde"`` the chemical Langevin equation (``sde``), by splitting in place of Euler–Maruyama steps.
"""

from __future__ import annotations

import numpy as np

from kermack.errors import LimitError
from kermack.model import Model
from kermack.runtime.recording import Recording
from kermack.runtime.resumption import Resumption
from kermack.runtime.vary import Variation
from kermack.stochastic.fixed_step.dtmc import DtmcJob, check_step
from kermack.stochastic.fixed_step.environment import check_environment
from kermack.stochastic.fixed_step.euler_multinomial import BinomialJob
from kermack.stochastic.fixed_step.euler_multinomial_simd import binomial_job_type
from kermack.stochastic.fixed_step.loop import FixedStepJob
from kermack.stochastic.fixed_step.sde import SdeJob, check_noise
from kermack.stochastic.fixed_step.step_size import default_step

__all__ = ["fixed_step_job"]

# dtmc passes over idle steps in one draw, where the others pay for each.
_MOST_STEPS = {"binomial": 1e10, "sde": 1e10, "dtmc": 1e13}
_TYPICAL_OUTBREAK_STEPS = 2000


def fixed_step_job(
    model: Model,
    method: str,
    times: np.ndarray,
    recording: Recording | None,
    seed: int,
    dt: float | None,
    demographic: bool,
    variation: Variation,
    resumption: Resumption | None = None,
    *,
    runs: int | None = None,
) -> FixedStepJob:
    """The job for checked arguments. The default ``dt``, and the check of one for ``dtmc``, allow for ``variation``.

    Without a recording a run gives its final size, peak, peak time, duration and whether it ended, by ``times[0]``.
    """
    flat, horizon = model.flat, float(times[-1])
    if method != "binomial":
        flat.refuse(f"Method '{method}'", {"fixed": "Use method='exact' or 'binomial', or 'after erlang'."})
    check_noise(flat)
    check_environment(flat)
    if dt is None:
        dt = default_step(flat, method, horizon, variation, resumption, demographic=demographic)
    elif method == "dtmc" and variation.runs is None and resumption is None:
        check_step(flat, dt)
    if horizon / dt > _MOST_STEPS[method] and recording is not None:
        raise LimitError(
            f"Reaching time {horizon:g} with dt = {dt:g} takes {horizon / dt:.3g} steps, past the limit of "
            f"{_MOST_STEPS[method]:g}. Use a longer dt or a shorter horizon."
        )
    common = model, np.array(times, dtype=float), recording, seed, float(dt)
    if method == "sde":
        return SdeJob(*common, bool(demographic), resumption=resumption)
    if method == "dtmc":
        return DtmcJob(*common, resumption=resumption)
    if recording is not None and (recording.peaks or recording.integrals):  # which the lanes do not track
        return BinomialJob(*common, resumption=resumption)
    steps = horizon / dt if recording is not None else min(horizon / dt, _TYPICAL_OUTBREAK_STEPS)
    return binomial_job_type(runs, steps * len(flat.transitions))(*common, resumption=resumption)
