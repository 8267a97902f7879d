"""Simulation by Gillespie's method, beside rebop, libRoadRunner and GillesPy2."""

import os
import subprocess
import sys

import numpy as np
import rebop
import roadrunner
from harness import Row, best, check_same_mean

import kermack as km

BETA, GAMMA = 0.3, 0.1


def sir(size, cases):
    return km.load("sir").set(beta=BETA, gamma=GAMMA, S=size - cases, I=cases)


def ours(model, times, runs, threads=1):
    """Seconds for one run, and each run's last R."""
    seconds, result = best(lambda: km.simulate(model, times, runs=runs, seed=1, threads=threads), repeats=5)
    return seconds / runs, result.R.isel(time=-1).values.reshape(runs, -1).sum(axis=1)


def beside(workload, mine, peer, one_run, runs, must=None):
    """`one_run(seed)` makes one of the peer's runs and gives its last R."""
    seconds, sizes = best(lambda: [one_run(seed) for seed in range(1, runs + 1)])
    check_same_mean(mine[1], sizes, f"{workload}, {peer}")
    return Row(workload, mine[0], peer, seconds / runs, must)


def rebop_sir(size):
    system = rebop.Gillespie()
    system.add_reaction(BETA / size, ["S", "I"], ["I", "I"])
    system.add_reaction(GAMMA, ["I"], ["R"])
    return system


def rebop_core(system, start, times, names=("R",), sparse=None):
    system.gillespie.set_init(start)

    def one_run(seed):
        paths = system.gillespie.run(times[-1], len(times) - 1, params={}, seed=seed, sparse=sparse, var_names=None)[1]
        return sum(paths[name][-1] for name in names)

    return one_run


def roadrunner_gillespie(model, times):
    runner = roadrunner.RoadRunner(km.to_sbml(model))
    runner.integrator = "gillespie"
    runner.integrator.variable_step_size = False
    runner.integrator.seed = 1
    runner.timeCourseSelections = ["S", "I", "R"]

    def one_run(_):
        runner.reset()
        return runner.simulate(0, times[-1], len(times))[-1, 2]

    return one_run


def gillespy_row(workload, mine, times, runs=300):
    """GillesPy2's compiled solver, built beforehand, with all the runs in one call."""
    import gillespy2

    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]  # for its SCons
    model = gillespy2.Model()
    model.add_parameter([gillespy2.Parameter("k", BETA / 10_000), gillespy2.Parameter("g", GAMMA)])
    model.add_species([gillespy2.Species(name, n) for name, n in (("S", 9990), ("I", 10), ("R", 0))])
    model.add_reaction(gillespy2.Reaction("infection", {"S": 1, "I": 1}, {"I": 2}, rate="k"))
    model.add_reaction(gillespy2.Reaction("recovery", {"I": 1}, {"R": 1}, rate="g"))
    model.timespan(times)
    solver = gillespy2.SSACSolver(model=model)
    seconds, result = best(lambda: solver.run(number_of_trajectories=runs, seed=1))
    check_same_mean(mine[1], [path["R"][-1] for path in result], workload)
    return Row(workload, mine[0], "GillesPy2, compiled", seconds / runs)


def large_sir():
    name, times, model = "Gillespie SIR, N = 10,000, 251 times", np.linspace(0, 250, 251), sir(10_000, 10)
    mine, system, start = ours(model, times, 8000), rebop_sir(10_000), {"S": 9990, "I": 10}
    return [
        beside(name, mine, "rebop's inner core", rebop_core(system, start, times), 600, 4),
        beside(name, mine, "rebop's run", lambda seed: system.run(start, 250, 250, rng=seed).R.values[-1], 200, 15),
        beside(name, mine, "libRoadRunner", roadrunner_gillespie(model, times), 100),
        gillespy_row(name, mine, times),
        Row("The same on two threads", ours(model, times, 8000, threads=2)[0], "one thread", mine[0], 1.7),
    ]


def without_avx512():
    """The first workload, compiled for a processor of the AVX2 generation."""
    environment = os.environ | {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
    printed = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, text=True, check=True)
    mine, theirs = map(float, printed.stdout.split())
    return Row("The same without AVX-512", mine, "rebop's inner core", theirs)


def small_sir():
    times = np.linspace(0, 100, 101)
    core = rebop_core(rebop_sir(100), {"S": 99, "I": 1}, times)
    mine = ours(sir(100, 1), times, 50_000)
    return beside("Gillespie SIR, N = 100, 101 times", mine, "rebop's inner core", core, 20_000, 3)


def grouped_model(groups=16, size=625):
    contacts = np.random.default_rng(1).uniform(0.2, 1.8, (groups, groups)) * BETA / groups
    text = f"""
    group age = 1..{groups}
    parameter C[age, age] = 0
    parameter size[age] = {size}
    compartment S[age] = size - 1
    compartment E[age] = 0
    compartment I[age] = 1
    compartment R[age] = 0
    infection[a in age]: S[a] -> E[a] @ S[a] * sum(C[a, b] * I[b] / size[b] for b in age)
    onset[a in age]: E[a] -> I[a] @ 0.25 * E[a]
    recovery[a in age]: I[a] -> R[a] @ {GAMMA} * I[a]
    """
    return km.parse(text).set(C=contacts), contacts


def grouped_seir():
    """rebop is given both forms of the force of infection, and its faster one counts."""
    model, contacts = grouped_model()
    times, levels = np.linspace(0, 250, 251), range(16)
    mine, rows = ours(model, times, 640), []
    for mass_action in (True, False):
        system = rebop.Gillespie()
        for a in levels:
            if mass_action:
                for b in levels:
                    system.add_reaction(contacts[a, b] / 625, [f"S{a}", f"I{b}"], [f"E{a}", f"I{b}"])
            else:
                force = " + ".join(f"{contacts[a, b] / 625:.15f} * I{b}" for b in levels)
                system.add_reaction(f"S{a} * ({force})", [f"S{a}"], [f"E{a}"])
            system.add_reaction(0.25, [f"E{a}"], [f"I{a}"])
            system.add_reaction(GAMMA, [f"I{a}"], [f"R{a}"])
        start = {f"{name}{a}": count for a in levels for name, count in (("S", 624), ("I", 1))}
        core = rebop_core(system, start, times, [f"R{a}" for a in levels], sparse=True)
        rows.append(beside("Gillespie SEIR, 16 groups, N = 10,000", mine, "rebop's inner core", core, 12, 2))
    runner = roadrunner.RoadRunner(km.to_sbml(model))
    runner.integrator = "gillespie"
    runner.integrator.variable_step_size = False
    recovered = [i for i, name in enumerate(runner.timeCourseSelections) if name.strip("[").startswith("R")]

    def one_run(_):
        runner.reset()
        return np.asarray(runner.simulate(0, 250, 251))[-1, recovered].sum()

    rows.append(beside("Gillespie SEIR, 16 groups, N = 10,000", mine, "libRoadRunner", one_run, 12, 2))
    return min(rows, key=lambda row: row.theirs)


def seasonal_sir():
    """rebop has no time in its rates. libRoadRunner holds them still between events, which is close at this size."""
    model = km.parse(sir(10_000, 10).to_text().replace("@ beta", "@ beta * (1 + 0.3 * cos(2 * pi * t / 365))"))
    times = np.linspace(0, 250, 251)
    peer = roadrunner_gillespie(model, times)
    return beside("Gillespie SIR with seasons, N = 10,000", ours(model, times, 1600), "libRoadRunner", peer, 100, 2)


def run() -> list[Row]:
    on_x86 = [without_avx512()] if os.uname().machine == "x86_64" else []
    return [*large_sir(), *on_x86, small_sir(), grouped_seir(), seasonal_sir()]


if __name__ == "__main__":
    grid = np.linspace(0, 250, 251)
    core = rebop_core(rebop_sir(10_000), {"S": 9990, "I": 10}, grid)
    row = beside("", ours(sir(10_000, 10), grid, 8000), "", core, 600)
    print(row.ours, row.theirs)
