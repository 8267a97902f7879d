import _thread
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import kermack as km
from kermack.fitting import sampling
from kermack.fitting.likelihoods import OdeLikelihood

pytestmark = pytest.mark.filterwarnings("ignore:Chance in the epidemic")

PRIORS = (
    "parameter phi = 0.2\nprior beta ~ normal(2, 1)\nprior gamma ~ normal(0.4, 0.5)\nprior phi ~ exponential(rate=5)"
)
SCHOOL = km.parse(km.load("boarding-school").to_text() + PRIORS)
IN_BED = {"in_bed": "negbin(I, 1 / phi)"}
ARRIVALS = "parameter rate = 2\nparameter other = 1\ncompartment X = 0\narrive: -> X @ rate\n"
COUNTS = pd.DataFrame({"time": range(1, 7), "n": [3, 1, 4, 1, 5, 9]})
DAYS = np.arange(1.0, 13)


def arrivals(lines="prior rate ~ gamma(shape=3, rate=2)", data=COUNTS, observe="poisson(arrive)", **options):
    return km.sample(km.parse(ARRIVALS + lines), data, observe={"n": observe}, **{"seed": 1} | options)


def kinds(posterior):
    return {note.kind for note in posterior._notes}


def assert_follows(posterior, name, cdf):
    """The Kolmogorov–Smirnov test at 0.1%, for the effective number of draws."""
    assert posterior.converged
    gap = stats.kstest(posterior.samples[name].values.ravel(), cdf).statistic
    assert gap < 1.95 / np.sqrt(posterior.summary().ess[name])


@pytest.fixture(scope="module")
def school():
    with pytest.warns(km.KermackWarning, match="Chance in the epidemic.* times for beta"):
        return km.sample(SCHOOL, observe=IN_BED, seed=1)


def test_the_boarding_school_posterior_is_that_of_quadrature(school):
    """The model and priors of Grinsztajn, Semenova, Margossian and Riou (2021), who give 1.74, 0.54 and 3.22."""
    summary = school.summary()
    assert list(summary) == ["mean", "sd", "lower", "upper", "r_hat", "ess"]
    assert school.converged and (summary.r_hat < 1.01).all() and (summary.ess >= 400).all()
    for name, (mean, sd) in {"beta": (1.7349, 0.0528), "gamma": (0.5420, 0.0454), "R0": (3.2224, 0.2759)}.items():
        assert summary["mean"][name] == pytest.approx(mean, abs=4 * sd / np.sqrt(summary.ess[name]))
        assert summary.sd[name] == pytest.approx(sd, rel=4 / np.sqrt(summary.ess[name]))
    np.testing.assert_allclose(school.samples.R0, school.samples.beta / school.samples.gamma, rtol=1e-9)
    assert kinds(school) == {"chance"}


@pytest.mark.slow
def test_a_gamma_prior_with_poisson_counts_and_their_forecast():
    posterior = arrivals()
    assert_follows(posterior, "rate", stats.gamma(3 + 23, scale=1 / (2 + 6)).cdf)
    assert list(posterior.samples) == ["rate"]
    predictive = stats.nbinom(26, 8 / 9)
    forecast = posterior.forecast(2, quantiles=[0.9, 0.1, 0.5], draws=8000)
    assert forecast[["10%", "50%", "90%"]].values.tolist() == [predictive.ppf([0.1, 0.5, 0.9]).tolist()] * 2
    fitted = posterior.fitted(draws=8000)
    assert (fitted.low == predictive.ppf(0.025)).all()
    np.testing.assert_allclose(fitted.residual, (COUNTS.n - fitted.expected) / predictive.std(), rtol=0.05)


@pytest.mark.slow
def test_a_beta_prior_with_a_survey_and_a_prior_that_the_data_do_not_touch():
    lines = "parameter p = 0.5\nprior p ~ beta(0.5, 0.5)\nprior other ~ lognormal(meanlog=1, sdlog=0.5)"
    posterior = arrivals(lines, COUNTS.assign(tested=10), "binomial(column(tested), p)")
    assert_follows(posterior, "p", stats.beta(23.5, 37.5).cdf)
    assert_follows(posterior, "other", stats.lognorm(0.5, scale=np.e).cdf)
    assert any("next to nothing about other:" in note for note in posterior.notes)


def test_a_normal_prior_on_a_value_of_either_sign():
    posterior = arrivals("parameter m = -1\nprior m ~ normal(-1, 3)", COUNTS.assign(n=-COUNTS.n), "normal(m, 2)")
    precision = 1 / 9 + 6 / 4
    assert_follows(posterior, "m", stats.norm((-1 / 9 - 23 / 4) / precision, precision**-0.5).cdf)


@pytest.mark.parametrize(
    ("bounds", "shape", "said"), [(None, 23, "flat in its logarithm from 0.002 to"), ((0, 50), 24, "flat from 0 to 50")]
)
def test_a_value_with_no_prior_follows_the_rule_in_the_note(bounds, shape, said):
    posterior = arrivals("", free={"rate": bounds})
    assert_follows(posterior, "rate", stats.gamma(shape, scale=1 / 6).cdf)
    assert any(f"rate: {said}" in note for note in posterior.notes)


def test_least_squares_gives_students_t():
    posterior = arrivals("", COUNTS + np.array([0, 100]), "arrive", free={"rate": (0, 500)}, likelihood="least-squares")
    assert_follows(posterior, "rate", stats.t(5, COUNTS.n.mean() + 100, stats.sem(COUNTS.n)).cdf)


def test_the_prior_of_a_size_is_the_one_stated():
    posterior = arrivals("prior rate ~ normal(4, 1e-6)", observe="arrive")
    root = np.linspace(1e-3, 12, 12_000)
    size = root[:, None] ** -2
    density = np.exp(-root) * stats.nbinom.pmf(COUNTS.n, size, size / (size + 4)).prod(axis=1)
    assert_follows(posterior, "size", lambda x: 1 - np.interp(x**-0.5, root, density.cumsum() / density.sum()))


def test_bounds_cut_a_prior_and_a_value_that_is_not_free_is_held():
    posterior = arrivals("prior rate ~ gamma(shape=3, rate=2)\nprior other ~ uniform(0, 1)", free={"rate": (3, None)})
    whole = stats.gamma(26, scale=1 / 8)
    assert_follows(posterior, "rate", lambda x: 1 - whole.sf(x) / whole.sf(3))
    assert "prior-unused" in kinds(posterior)


def test_a_parameter_that_was_only_taken_to_be_positive_says_so_and_bounds_overrule_that():
    lines, observe = "parameter a = 0\nprior a ~ normal(0, 1)", "normal(arrive * (1 + a), 1)"
    fewer = COUNTS.assign(n=[0.5, 2.5, 1.0, 3.0, 0.0, 2.0])
    with pytest.warns(km.KermackWarning, match=r"a lie against 0.*\(-4, 4\)"):
        cut = arrivals(lines, fewer, observe)
    whole = stats.norm(2 * (fewer.n - 2).sum() / 25, 1 / 5)
    assert_follows(cut, "a", lambda x: 1 - whole.sf(x) / whole.sf(0))
    free = arrivals(lines, fewer, observe, free={"a": (-4, None)})
    assert_follows(free, "a", whole.cdf)
    assert free.priors == {"a": "normal(0, 1) cut below -4"} and "cut-at-zero" not in kinds(free)
    assert "cut-at-zero" not in kinds(arrivals(lines, fewer.assign(n=fewer.n + 2), observe))
    assert "cut-at-zero" in kinds(arrivals("prior other ~ normal(0, 1)"))  # a half-normal is no cause for a warning


def test_an_executor_that_has_no_work_says_so():
    with ThreadPoolExecutor(1) as executor:
        assert "executor-unused" in kinds(arrivals(executor=executor))


@pytest.mark.slow
def test_a_drawn_wait_and_the_levels_of_a_group_are_those_of_quadrature():
    model = km.parse(
        "group pen = a, b\nparameter d[pen] = [4, 6]\ncompartment X[pen] = 200\ncompartment Y[pen] = 0\ninfected X\n"
        "onset[p in pen]: X[p] -> Y[p] after gamma(mean=d[p], sd=d[p] / 1.6)\nprior d ~ normal(5, 1)\n"
        "compartment S = 1\ninfection: S -> X[a] @ 1e-9 * S * X[a]"  # so that R0, too, rests on the stages
    )

    def means(d):
        return 200 * np.diff(stats.gamma.cdf(np.arange(13), 1.6**2, scale=d / 1.6**2))

    rng, grid = np.random.default_rng(1), np.linspace(2, 9, 1401)
    data = pd.DataFrame({"time": DAYS, "a": rng.poisson(means(4)), "b": rng.poisson(means(6))})
    with pytest.warns(km.KermackWarning, match="exponential stages") as said:
        posterior = km.sample(model, data, observe={pen: f"poisson(onset[{pen}])" for pen in "ab"}, seed=1)
    for pen in "ab":
        logliks = stats.poisson.logpmf(data[pen].values, means(grid[:, None])).sum(axis=1)
        weights = np.exp(logliks) * stats.norm.pdf(grid, 5, 1)
        below = (weights.cumsum() - weights / 2) / weights.sum()
        assert_follows(posterior, f"d[{pen}]", lambda x, below=below: np.interp(x, grid, below))
    assert len(said) == 1 and len(set(posterior.notes)) == len(posterior.notes)
    with pytest.warns(km.KermackWarning, match="exponential stages"):
        assert km.solve(model, range(3), vary=posterior.draws(4, seed=1)).sizes["run"] == 4


def test_an_answer_that_rests_on_the_rule_says_so():
    with pytest.warns(km.KermackWarning, match="rate reach the lower end"):
        arrivals("", COUNTS.assign(n=0), free=["rate"])


@pytest.mark.slow
def test_data_at_odds_with_a_prior_say_so():
    with pytest.warns(km.KermackWarning, match="scatters"), pytest.warns(km.KermackWarning, match="all but rules out"):
        posterior = arrivals(data=COUNTS.assign(n=500))
    assert_follows(posterior, "rate", stats.gamma(3003, scale=1 / 8).cdf)


def test_rounding_is_kept():
    posterior = arrivals("parameter whole = floor(rate)\nprior rate ~ uniform(1, 9)", observe="poisson(whole)")
    chances = stats.poisson.pmf(COUNTS.n, np.arange(1, 9)[:, None]).prod(axis=1)
    assert_follows(posterior, "rate", lambda x: np.interp(x, range(1, 10), [0, *chances.cumsum() / chances.sum()]))


@pytest.mark.slow
def test_two_stages_that_can_be_swapped_get_the_weights_of_quadrature():
    def arrived(a, b):
        return 1000 * (1 - (b * np.exp(-a * DAYS) - a * np.exp(-b * DAYS)) / (b - a))

    model = km.parse(
        "parameter a = 0.2\nparameter b = 1\ncompartment E = 1000\ncompartment I = 0\ncompartment R = 0\n"
        "onset: E -> I @ a * E\nend: I -> R @ b * I\n"
        "prior a ~ exponential(mean=0.5)\nprior b ~ exponential(mean=2)"
    )
    seen = arrived(0.2, 1.0) + np.random.default_rng(1).normal(0, 3, 12)
    with pytest.warns(km.KermackWarning, match="2 separate modes"):
        posterior = km.sample(model, pd.DataFrame({"time": DAYS, "R": seen}), observe={"R": "normal(R, 3)"}, seed=1)
    slow, fast = np.meshgrid(np.linspace(0.17, 0.23, 300), np.linspace(0.7, 1.5, 300))
    likelihood = np.exp(-((arrived(slow[..., None], fast[..., None]) - seen) ** 2).sum(axis=2) / 18)
    masses = [(likelihood * np.exp(-2 * a - b / 2)).sum() for a, b in ((slow, fast), (fast, slow))]
    error = np.sqrt(masses[0] * masses[1] / posterior.summary().ess["a"]) / sum(masses)
    assert posterior.converged
    assert float((posterior.samples.a < 0.5).mean()) == pytest.approx(masses[0] / sum(masses), abs=4 * error)


def test_chains_that_cannot_cross_between_hundreds_of_modes_do_not_converge(monkeypatch):
    monkeypatch.setattr(sampling, "_most_thinning", lambda problem: 2)
    with pytest.warns(km.KermackWarning) as caught:
        posterior = arrivals("prior rate ~ uniform(0, 1000)", observe="normal(4 + 100 * sin(rate), 1)")
    assert not posterior.converged
    assert any("did not converge" in str(each.message) for each in caught)


@pytest.mark.slow
def test_ranks_are_uniform_over_data_simulated_from_the_prior():
    """Simulation-based calibration (Talts and others 2018). benchmarks/calibration.py is the longer study."""
    model = km.parse(
        "parameter k = 0.3\ncompartment I = 50\nrecovery: I -> @ k * I\n"
        "prior k ~ lognormal(meanlog=-1.5, sdlog=0.5)\nprior I ~ uniform(10, 100)"
    )
    rng, ranks = np.random.default_rng(1), []
    for seed in range(60):
        k, first = rng.lognormal(-1.5, 0.5), rng.uniform(10, 100)
        data = pd.DataFrame({"time": DAYS, "n": rng.poisson(-first * np.diff(np.exp(-k * np.arange(13))))})
        with warnings.catch_warnings(action="ignore", category=km.KermackWarning):
            found = km.sample(model, data, observe={"n": "poisson(recovery)"}, seed=seed, chains=4, draws=250).samples
        ranks.append([(found.k < k).mean(), (first > found.I).mean(), (found.k * found.I < k * first).mean()])
    assert (stats.kstest(np.array(ranks), "uniform").pvalue > 1e-3).all()
    assert np.std(ranks) == pytest.approx(12**-0.5, abs=0.05)


@pytest.mark.slow
def test_the_exact_likelihood_of_pure_death():
    model = km.parse("parameter k = 0.3\ncompartment I = 20\ndeath: I -> @ k * I\nprior k ~ exponential(mean=1)")
    data = pd.DataFrame({"time": range(4), "I": [20, 13, 9, 4]})
    posterior = km.sample(model, data, likelihood="exact", seed=1)
    assert_follows(posterior, "k", lambda k: stats.beta(1 + 26, 1 + 16).sf(np.exp(-k)))
    assert posterior.fitted().expected.tolist() == pytest.approx([20, 12, 8, 5.5], abs=1)
    assert posterior.forecast(1).high.item() <= 4


def test_too_few_draws_are_said_not_to_have_converged():
    with pytest.warns(km.KermackWarning, match="did not converge.*too few"):
        posterior = arrivals(draws=20, chains=2)
    assert not posterior.converged and "did NOT converge" in repr(posterior)
    assert dict(posterior.samples.sizes) == {"chain": 2, "draw": 20}
    with pytest.warns(km.KermackWarning, match="cannot be trusted"):
        posterior.draws(5)


@pytest.mark.slow
def test_a_seed_gives_one_result_on_any_threads(school, monkeypatch):
    monkeypatch.setattr(sampling, "_WORTH_THREADS", 0)
    for threads in (1, 3):
        xr.testing.assert_identical(km.sample(SCHOOL, observe=IN_BED, seed=1, threads=threads).samples, school.samples)
    drawn = arrivals(seed=None)
    xr.testing.assert_identical(arrivals(seed=drawn.seed).samples, drawn.samples)
    assert not arrivals().samples.equals(drawn.samples)


def test_ctrl_c_stops_it(monkeypatch):
    calls, logliks = [], OdeLikelihood.logliks

    def interrupted(self, values):
        calls.append(values)
        if len(calls) == 10:
            _thread.interrupt_main()
        return logliks(self, values)

    monkeypatch.setattr(sampling, "_WORTH_THREADS", 0)
    monkeypatch.setattr(OdeLikelihood, "logliks", interrupted)
    with pytest.raises(KeyboardInterrupt):
        arrivals(threads=2)
    assert len(calls) < 15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"lines": ""}, "no prior"),
        ({"draws": 3}, "draws must be"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 10**9}, "limit"),
        ({"seed": -1}, "seed must be"),
        ({"method": "nuts"}, "method cannot be"),
        ({"free": ["rat"]}, "Did you mean 'rate'"),
        ({"lines": "prior rate ~ uniform(0, 1)", "free": {"rate": (2, 3)}}, "allows only 0 to 1"),
        ({"lines": "parameter draw = 1\nprior draw ~ uniform(0, 1)"}, "dimension 'draw'"),
        ({"lines": "prior other ~ normal(rate, 1)", "free": ["rate", "other"]}, "reads rate, which is sampled"),
        ({"observe": "poisson(0 * arrive)"}, "'n' is 3 at 1"),
        ({"observe": "poisson(-arrive)"}, "mean must be"),
    ],
)
def test_bad_requests(options, said):
    with pytest.raises(km.KermackError, match=said):
        arrivals(**options)


def test_draws_are_whole_rows_that_vary_takes(school):
    draws = school.draws(50, seed=1)
    assert list(draws) == ["beta", "gamma", "phi"] and draws.equals(school.draws(50, seed=1))
    assert len(draws.drop_duplicates().merge(school.to_frame().drop_duplicates("beta"))) == draws.beta.nunique()
    assert km.solve(SCHOOL, [7], vary=draws).sizes["run"] == 50
    assert len(school.draws(5000)) == 5000


def test_the_export_to_arviz(school):
    tree = school.to_arviz()
    assert tree["observed_data"]["in_bed"].values[:3].tolist() == [3, 8, 26]
    xr.testing.assert_equal(tree["posterior"].to_dataset(), school.samples)


@pytest.mark.slow
def test_plots(school):
    assert [ax.get_xlabel() for ax in school.plot().axes] == ["beta", "gamma", "phi", "R0"]
    assert sum(ax.get_visible() for ax in school.plot("pairs").axes) == 10
    assert len(school.plot("traces").axes[0].lines) == 16
    assert "forecast" in school.plot(ahead=3).axes[0].get_legend_handles_labels()[1]
    with pytest.raises(km.ModelError, match="Did you mean 'traces'"):
        school.plot("trace")


def test_a_saved_posterior_is_the_same_posterior(tmp_path):
    data = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=6), "n": [3, 1, None, 1, 5, 9], "tested": 30})
    lines = "unit day\nparameter β = 0.1\nprior β ~ beta(1, 4)"
    posterior = arrivals(lines, data, "betabinomial(column(tested), β, other)", free=["β", "other"], level=0.9)
    posterior.save(tmp_path / "p.nc")
    for again in (km.Posterior.load(tmp_path / "p.nc"), pickle.loads(pickle.dumps(posterior))):
        xr.testing.assert_identical(again.samples, posterior.samples)
        assert (repr(again), again.model, again.priors) == (repr(posterior), posterior.model, posterior.priors)
        pd.testing.assert_frame_equal(again.fitted(draws=50), posterior.fitted(draws=50))
        pd.testing.assert_frame_equal(again.forecast(2, draws=50), posterior.forecast(2, draws=50))
    assert xr.load_dataset(tmp_path / "p.nc")["draws"].shape == (16, 250, 2)


def test_files_that_are_no_posterior(school, tmp_path):
    school.save(path := tmp_path / "p.nc")
    whole = path.read_bytes()
    for content, said in [
        *(
            (each, "damaged")
            for each in (b"", b"beta,gamma\n", whole[:50], whole[:-8], whole.replace(b"priors", b"briars"))
        ),
        (whole.replace(b'"format": 1', b'"format": 9'), "later kermack"),
    ]:
        path.write_bytes(content)
        with pytest.raises(km.DataError, match=said):
            km.Posterior.load(path)
    with pytest.raises(km.DataError, match="No such file"):
        km.Posterior.load(tmp_path / "none.nc")


def test_a_fits_forecast_takes_quantiles():
    fit = km.fit(km.load("boarding-school"), intervals=False)
    forecast = fit.forecast(2, quantiles=np.array([0.025, 0.5, 0.975]), draws=200)
    np.testing.assert_allclose(forecast[["2.5%", "97.5%"]], forecast[["low", "high"]])
    for wrong in (0.5, [5, 95], [0], "0.5"):
        with pytest.raises(km.ModelError, match="quantiles"):
            fit.forecast(2, quantiles=wrong)
