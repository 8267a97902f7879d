"""``simulate`` and ``outcomes``: check the arguments, make the method's job, run it, and label the result."""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, cast, get_args

import numpy as np

from kermack.calendars import Time, Times, read_output_times, read_until
from kermack.errors import KermackError, LimitError, ModelError, UnsupportedError, warn
from kermack.model import Model
from kermack.model.flat import Flat
from kermack.model.model import require_infected, require_model, require_whole_people
from kermack.model.outside_run import warn_outside_run
from kermack.model.wait_forms import CLOCK_METHODS, with_clocks, with_stages
from kermack.notes import warn_of
from kermack.parallel.executors import Executor, check_executor, count_workers
from kermack.parallel.job import Job
from kermack.parallel.scheduler import run_job, run_resumable
from kermack.parallel.summary import check_summary, summarise, whole_values
from kermack.runtime.checkpoint import Checkpoint, check_resumable
from kermack.runtime.recording import Recording, attributes, build_dataset, run_coordinates
from kermack.runtime.resumption import Resumption, inheriting_method
from kermack.runtime.status import NEVER, OUTCOMES
from kermack.runtime.vary import Variation
from kermack.runtime.wait_stages import staged_for_runs
from kermack.stochastic.gillespie.job import MOST_EVENTS, ExactJob
from kermack.validation import check_choice, check_count, check_positive, check_threads

if TYPE_CHECKING:
    import xarray as xr

    from kermack.runtime.checkpoint import Resume
    from kermack.runtime.vary import Vary
    from kermack.stochastic.job import ParticleJob
    from kermack.stochastic.network.graph import Network
    from kermack.stochastic.network.seeding import FirstCases, NodeGroups, Population

_OwnMethod = Literal["exact", "binomial", "dtmc", "sde"]
Method = Literal[_OwnMethod, "gillespie"]
METHODS: tuple[Method, ...] = get_args(_OwnMethod)


def refuse_features(flat: Flat, method: str, demographic: bool) -> None:
    """Raise UnsupportedError for what a random method cannot honour."""
    flat.refuse("Stochastic simulation", {"drift": "Use km.solve."})
    if method not in ("binomial", "sde"):
        advice = {word: f"Use method='sde' or 'binomial', or take the {word} line out." for word in ("noise", "walk")}
        flat.refuse(f"Method '{method}'", advice)
    if method != "sde" and not demographic:
        raise UnsupportedError("Only method='sde' can leave out demographic noise. Use it, or km.solve.")


@dataclass(frozen=True)
class _Request:
    """The checked arguments that the two functions share."""

    model: Model
    runs: int
    seed: int
    method: str
    dt: float | None
    demographic: bool
    variation: Variation
    max_events: int
    resumption: Resumption | None
    population: Population | None = None
    per_node: bool = False

    @classmethod
    def of(
        cls,
        model: Model,
        runs: Any,
        seed: Any,
        method: Any,
        dt: Any,
        demographic: bool,
        vary: Any,
        max_events: Any,
        resume: Resume | None = None,
    ) -> _Request:
        flat, method = require_model(model), check_choice("method", method, METHODS)
        refuse_features(flat, method, demographic)
        if method == "exact" and dt is not None:
            raise ModelError("Method 'exact' takes no steps, so dt has no meaning. Leave it out, or choose a method.")
        variation = Variation.of(flat, vary)
        runs = check_count("runs", runs)
        if variation.runs is not None and runs not in (1, variation.runs):
            raise ModelError(
                f"vary has {variation.runs} values, one for each run, but runs is {runs}. "
                "Leave runs out, or repeat the values with np.repeat."
            )
        resumption = None
        if resume is not None:
            resumption = Resumption.of(model, resume, variation, runs, lagging=method == "dtmc")
            runs, variation = resumption.runs, resumption.variation
        if method != "sde":
            if resumption is None:
                require_whole_people(flat, f"Method '{method}'", variation.resolve(flat)["state"])
            else:
                resumption.require_whole_people(flat, method)
        return cls(
            model,
            variation.runs or runs,
            secrets.randbits(52) if seed is None else check_count("seed", seed, least=0),
            method,
            None if dt is None else check_positive("dt", dt),
            bool(demographic),
            variation,
            check_count("max_events", max_events),
            resumption,
        )

    def on(self, network: Any, directed: Any, first_cases: Any, node_groups: Any, per_node: Any) -> _Request:
        """The same request on a contact network, if there is one."""
        for name, flag in (("directed", directed), ("per_node", per_node)):
            if not isinstance(flag, bool | np.bool_):
                raise ModelError(f"{name} must be True or False, not {flag!r:.60}.")
        if network is None:
            if directed or per_node or first_cases is not None or node_groups is not None:
                raise ModelError(
                    "directed, first_cases, node_groups and per_node need a contact network. Give network= (--network)."
                )
            return self
        if self.method != "exact":
            raise UnsupportedError(f"Method '{self.method}' cannot honour a network. Use method='exact'.")
        from kermack.stochastic.network.seeding import populate

        population = populate(self.model, self.variation, network, directed, first_cases, node_groups, per_node)
        return replace(self, population=population, per_node=bool(per_node))

    def with_routes_open(self) -> _Request:
        """The same runs, of a model that has the carriers of them all: a route whose rate is 0 carries nothing."""
        flat = self.model.flat
        shut = [
            column != 0
            for leaf, column in self.variation.given(flat).items()
            if leaf.op == "parameter" and not flat.parameter_values[leaf.value]
        ]
        if not shut:
            return self
        run = np.sum(shut, axis=0).argmax()
        return replace(self, model=self.model.set({key: array[run] for key, array in self.variation.arrays.items()}))

    def job(self, times: np.ndarray, recording: Recording | None) -> Job:
        if self.population is not None:
            from kermack.stochastic.network.job import NetworkJob

            return NetworkJob(self.model, times, recording, self.seed, self.population, self.max_events)
        if self.method == "exact":
            varied = bool(self.variation.arrays)
            return ExactJob(
                self.model, times, recording, self.seed, varied, self.max_events, self.runs, resumption=self.resumption
            )
        from kermack.stochastic.fixed_step import fixed_step_job

        options = self.seed, self.dt, self.demographic, self.variation, self.resumption
        return fixed_step_job(self.model, self.method, times, recording, *options, runs=self.runs)

    def attributes(self, job: Job, **more: Any) -> dict[str, Any]:
        seed = self.seed if self.seed < 2**63 else str(self.seed)  # NetCDF holds no larger whole number
        demographic = int(self.demographic) if self.method == "sde" else None
        dt = getattr(job, "dt", None)
        more |= self.population.graph.attributes() if self.population else {}
        more |= {"resumed_at": self.resumption.time} if self.resumption else {}
        return attributes(self.model, method=self.method, seed=seed, dt=dt, demographic=demographic, **more)

    def with_nodes(self, result: xr.Dataset, job: Any, threads: int, executor: Any) -> xr.Dataset:
        """The result with each node's probability of infection, if that was asked for."""
        if not self.per_node:
            return result
        from kermack.stochastic.network.job import InfectionCounts

        workers = count_workers(executor, threads) or threads
        counts = InfectionCounts(job, self.runs, self.variation, blocks=min(self.runs, 4 * workers))
        return counts.add_to(result, run_job(counts, counts.blocks, Variation(), threads, "Counting by node", executor))


def _own_name(method: Method) -> Method:
    """Inference says "gillespie", since there "exact" names a likelihood. Results keep to the one name."""
    return "exact" if isinstance(method, str) and method == "gillespie" else method


def _with_waits_for(method: object, model: Model, vary: Any, resume: Resume | None = None) -> Model:
    """Drawn waits are on clocks in the methods that keep any, and in stages in the others."""
    return with_clocks(model) if method in CLOCK_METHODS else staged_for_runs(model, vary, resume)


@inheriting_method(METHODS)
def simulate(
    model: Model,
    times: Times,
    *,
    runs: int = 1,
    seed: int | None = None,
    method: Method = "exact",
    dt: float | None = None,
    demographic: bool = True,
    vary: Vary | None = None,
    record: str | Iterable[str] | None = None,
    network: Network | None = None,
    directed: bool = False,
    first_cases: FirstCases | None = None,
    node_groups: NodeGroups | None = None,
    per_node: bool = False,
    resumable: bool = False,
    resume: Resume | None = None,
    summary: bool | Iterable[float] = False,
    threads: int | None = None,
    executor: Executor | None = None,
    max_events: int = MOST_EVENTS,
) -> xr.Dataset:
    """Random paths of a model, as a Dataset over ``run``, ``time`` and its groups.

    There is a variable for each compartment, and one for each event that counts it since the previous time.
    ``record`` picks among those and the ``let`` names. ``vary`` gives each run its own values, and sets ``runs``.
    If the model has a ``start``, ``times`` may be dates, and the result has a coordinate ``date``.

    ``method`` is ``"exact"`` (Gillespie's direct method), or an approximation in steps of ``dt``: ``"binomial"``
    (binomial tau-leaping), ``"dtmc"`` (a discrete-time Markov chain) or ``"sde"`` (the chemical Langevin equation), in
    which ``demographic=False`` keeps only the model's ``noise`` and ``walk``. An ``"exact"`` run stops with LimitError
    after ``max_events``, and ``"gillespie"`` is another name for that method.

    With ``network`` (a NetworkX graph, a SciPy sparse matrix or an edge-list file) each node is one person, and
    βSI/N becomes the rate β × weight / mean weighted degree along each edge. Entry [i, j] of a matrix lets i infect j,
    and a file's edges work both ways unless ``directed``. People are placed at random in each run, apart from
    ``first_cases`` (nodes, or nodes by compartment) and ``node_groups`` (for a group, each node's level).
    ``per_node`` adds ``infection_probability``: the share of runs in which each node was ever an infected host.

    With ``resumable`` the result also holds all that its runs need to go on. ``resume`` takes such a result, or the
    NetCDF file in which it was saved, and goes on from its last time with any model of the same compartments. Runs keep
    their stages, clocks, totals and what actions have done; a parameter to which the new model gives another value
    takes it. ``runs`` may be a multiple of the n that were saved: run k then goes on from run k mod n. Unless they are
    given, ``method`` is that of the saved runs, and with that method so are ``dt`` and ``demographic``.

    ``summary`` (True, or the levels of quantiles) reduces the runs as they are made, in memory that does not grow with
    them. A dimension ``statistic`` then replaces ``run``: "mean", "variance", "2.5%" and so on. No quantile is off by
    more than the share ``attrs["quantile_error"]``, which is below 0.8%, and 0 up to 1,024 different values.

    ``executor``, a Dask client or a ``concurrent.futures`` executor, does the work in place of ``threads``.

    Run k depends only on the seed and k, wherever it is made. Without a seed one is drawn: ``attrs["seed"]``.
    """
    levels, threads, executor = check_summary(summary), check_threads(threads), check_executor(executor)
    resumable = check_resumable(resumable, levels)
    if network is not None and (resumable or resume is not None):
        raise UnsupportedError(
            "Runs on a network cannot be resumed. Write the later change as an action ('at 30: ...') and make whole "
            "runs, or leave network out."
        )
    method = _own_name(method)
    model = _with_waits_for(method, model, vary, resume)
    request = _Request.of(model, runs, seed, method, dt, demographic, vary, max_events, resume)
    request = request.on(network, directed, first_cases, node_groups, per_node)
    grid = read_output_times(times, model.flat.calendar)
    recording = Recording.of(
        model.flat, record, whole=method != "sde", also=(*model.flat.walking_names, *model.source.species)
    )
    if request.resumption:
        request.resumption.check_times(grid)
    job = request.job(grid, recording)
    work = request.runs, request.variation, threads, "Simulating", executor
    if levels is None:
        out, ends = run_resumable(cast("ParticleJob", job), *work) if resumable else (run_job(job, *work), None)
        leading = run_coordinates(model.flat, request.runs, request.variation, recording.names)
        result = build_dataset(model, recording.split(model.flat, out), grid, leading, request.attributes(job))
        if ends is not None:
            leg = request.resumption.leg if request.resumption else 1
            options = {"dt": request.dt, "demographic": request.demographic}
            result = Checkpoint(model, request.variation, float(grid[-1]), method, leg, ends, options).add_to(result)
    else:
        reduced = summarise(job, *work, levels, whole=whole_values(model, recording, grid))
        result = reduced.dataset(model, recording, grid, request.attributes(job))
    if not resumable:
        warn_outside_run(model.flat, grid[-1], request.variation.resolve(model.flat))
    warn_of(model.flat.role_notes if per_node else ())
    return request.with_nodes(result, job, threads, executor)


def outcomes(
    model: Model,
    *,
    runs: int = 1,
    seed: int | None = None,
    until: Time | None = None,
    method: Method = "exact",
    dt: float | None = None,
    demographic: bool = True,
    vary: Vary | None = None,
    network: Network | None = None,
    directed: bool = False,
    first_cases: FirstCases | None = None,
    node_groups: NodeGroups | None = None,
    per_node: bool = False,
    summary: bool | Iterable[float] = False,
    threads: int | None = None,
    executor: Executor | None = None,
    max_events: int = MOST_EVENTS,
) -> xr.Dataset:
    """The ``final_size``, ``peak``, ``peak_time`` and ``duration`` of each run, without storing its path.

    The final size counts new infections of hosts, and the peak is the most hosts infected at once. A run ends the first
    time that nothing is left which could infect anyone: no infected host, vector or reservoir. One that is still going
    at ``until`` has ``ended`` False, and its figures are those so far.
    ``until`` is by default the model's own, and ``math.inf`` follows every run to its end. So does a model without
    one, unless its runs pass the limit on events: they are then made again, to a horizon found from the dynamics.

    ``until`` may be a date. The other arguments are those of ``simulate``. With the same seed, ``"exact"``
    follows the same paths.
    """
    import xarray as xr

    method = _own_name(method)
    given, model = model, _with_waits_for(method, model, vary)
    flat = require_infected(model, "outcomes")
    request = _Request.of(model, runs, seed, method, dt, demographic, vary, max_events)
    request = request.on(network, directed, first_cases, node_groups, per_node)
    horizon = (model.until or math.inf) if until is None else read_until(until, flat.calendar, infinite=True)
    levels, threads, executor = check_summary(summary), check_threads(threads), check_executor(executor)
    warn_of(flat.role_notes)
    while True:
        job = request.with_routes_open().job(np.array([min(horizon, NEVER)]), None)
        work = job, request.runs, request.variation, threads, "Simulating", executor
        try:
            out = run_job(*work) if levels is None else summarise(*work, levels, never=NEVER)
            break
        except LimitError:
            if until is not None or horizon < math.inf or request.max_events != MOST_EVENTS:
                raise
            if (horizon := _endemic_horizon(with_stages(given))) == math.inf:
                raise
    warn_outside_run(flat, horizon, request.variation.resolve(flat))
    attrs = request.attributes(job, until=horizon)
    if isinstance(out, np.ndarray):
        columns = _outcome_columns(out, whole=method != "sde")
        leading, ended = run_coordinates(flat, request.runs, request.variation, OUTCOMES), int(columns["ended"].sum())
    else:
        columns, attrs = dict(zip(OUTCOMES, out.values.T, strict=True)), attrs | out.attributes
        leading, ended = {"statistic": out.labels}, round(columns["ended"][0] * request.runs)
    if until is None and horizon < math.inf and (cut := request.runs - ended):
        stop, advice = f"the model's 'until {horizon:g}'", "until=math.inf to follow them to the end, or the time"
        if model.until is None:
            stop, advice = f"time {horizon:g}, a horizon found from the dynamics since the runs do not end", "the until"
        warn(
            f"{cut:,} of {request.runs:,} runs were still going at {stop}, so their size and duration are those so "
            f"far. Pass {advice} that you want."
        )
    if not (columns["duration"] > 0).any() and (
        flat.actions or any(each.infections and not each.needs for each in flat.transitions)
    ):
        warn(
            "Nobody is infected at time 0, so every run ends there, before any case is brought in. "
            "Start with a case, or use km.simulate."
        )
    timed = {"time_unit": model.unit} if model.unit else {}
    axis = next(iter(leading))
    data = {name: (axis, array, timed if name in ("peak_time", "duration") else {}) for name, array in columns.items()}
    return request.with_nodes(xr.Dataset(data, leading, attrs), job, threads, executor)


def _endemic_horizon(model: Model) -> float:
    """A horizon for an infection that stays; infinite for a population that grows without bound."""
    from kermack.ode.horizon import horizon
    from kermack.ode.solver import follow

    try:
        end = horizon(model)
        halfway, last = follow(model.flat, [end / 2, end]).sum(axis=1)
    except KermackError:
        return math.inf
    return end if last <= 2 * halfway else math.inf


def _outcome_columns(out: np.ndarray, *, whole: bool) -> dict[str, np.ndarray]:
    columns = dict(zip(OUTCOMES, out.T, strict=True))
    columns["ended"] = columns["ended"] != 0
    columns["duration"][columns["duration"] >= NEVER] = math.inf
    if whole:
        for name in ("final_size", "peak"):  # in place, since ten million runs leave no room for copies
            columns[name].view(np.int64)[:] = columns[name]
            columns[name] = columns[name].view(np.int64)
    return columns
