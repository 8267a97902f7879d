"""The page in real headless Chromium. One browser and one server serve all these tests."""

import os

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.support.select import Select
from support.browser import Browser, find_chromium

import kermack as km
from kermack.live import session

pytestmark = pytest.mark.slow

MARKUP = "</script><img src=x id=made> $$x$$ @text"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not find_chromium():
        stop = pytest.fail if os.environ.get("KERMACK_REQUIRE_BROWSER") else pytest.skip
        stop("chromium and chromedriver are not on the PATH (on Debian: apt install chromium chromium-driver)")
    started = Browser(tmp_path_factory.mktemp("downloads"))
    yield started
    started.driver.quit()


@pytest.fixture
def page(browser, served, herd):
    """After each test: nothing was fetched from elsewhere, no script failed, and the model's folder is as it was."""
    before = {each: each.read_bytes() for each in herd.parent.iterdir()}
    browser.open(served.url, afresh=True)
    yield browser
    fetched = browser.run("return performance.getEntriesByType('resource').map((each) => each.name)")
    assert fetched and all(each.startswith(served.url.partition("?")[0]) for each in fetched)
    assert browser.complaints() == []
    assert {each: each.read_bytes() for each in herd.parent.iterdir()} == before


def assert_shows(page, model, layer="lines"):
    drawn = page.drawn("infected", layer)
    np.testing.assert_allclose(drawn["y"][0], km.solve(model, drawn["x"][0]).I, atol=1e-5)


def hover(page, chart):
    area = page.find(f'[data-chart="{chart}"] .plot-area')
    script = """
        const within = (root) =>
          [...root.querySelectorAll('*')].flatMap((e) => [e, ...(e.shadowRoot ? within(e.shadowRoot) : [])]);
        const all = within(document);
        if (all.some((each) => each.id === 'made')) throw new Error('Text was taken as markup.');
        return all.filter((each) => each.style?.whiteSpace === 'pre').map((each) => each.textContent).join('');"""

    def read():
        ActionChains(page.driver).move_to_element(area).move_by_offset(3, 0).perform()
        return page.run(script)

    return page.wait(read)


def test_a_slider_moves_the_curves_bands_and_answers(page, herd):
    model = km.load(herd)
    page.find("#pin").click()
    slider = page.find("input[type=range][name=beta]")
    ActionChains(page.driver).click_and_hold(slider).move_by_offset(15, 0).move_by_offset(15, 0).release().perform()
    page.settle()
    beta = float(page.find("input:not([type])[name=beta]").get_property("value"))
    assert beta > 0.5
    assert_shows(page, model.set(beta=beta))
    assert_shows(page, model, "pinned")
    assert page.text("#r0") == f"R₀ = {10 * beta:.3g}" and f"beta = 0.3 (now {beta})" in page.text("#pinned")
    assert f"{100 - 10 / beta:.3g}% of the susceptible.Pinned: 66.7%" in page.text("#headlines")

    band = page.drawn("infected", "shapes")
    times = band["x"][0][: len(band["x"][0]) // 2]
    runs = km.simulate(model.set(beta=beta), times, runs=4000, seed=2).I
    np.testing.assert_allclose(band["y"][0][len(times) :][::-1], runs.quantile(0.975, "run"), atol=2)
    exact = page.drawn("sizes", "lines")
    law = km.exact.final_size(model.set(beta=beta))
    np.testing.assert_allclose(exact["y"][0][1:-1:2], np.diff(law.cdf(exact["x"][0][::2])), atol=1e-12)

    assert "95% band" in hover(page, "infected")
    area = page.find("[data-chart=infected] .plot-area")
    ActionChains(page.driver).click_and_hold(area).move_by_offset(30, 20).move_by_offset(30, 20).release().perform()
    page.wait("document.querySelector('[data-chart=infected] .plot-area').bokeh.model.x_range.start > 20")


def test_the_model_is_broken_mended_and_downloaded(page, herd):
    text = herd.read_text()
    page.set("gamma", "1 / 8")
    page.set("beta", 0.5)
    page.write(text.replace("gamma * I", "gama * I"))
    page.settle()
    assert "line 10: 'gama' is not defined" in page.find("#text-fault").text
    assert (page.find("#fault-line").rect["y"] - page.find("#text").rect["y"]) // 20 == 9
    assert page.find("[data-chart=infected]").value_of_css_property("opacity") == "0.4"

    page.write(text := text.replace("beta = 0.3", "beta = 0.4"))
    page.settle()
    assert not page.find("#text-fault").is_displayed() and not page.find("#fault-line").is_displayed()
    model = km.parse(text).set(gamma=1 / 8)  # The edit of beta outranks its slider, and gamma's is kept.
    assert_shows(page, model)

    assert km.load(page.download("model", "herd.epi")).parameters == model.parameters
    curves = pd.read_csv(page.download("curves", "herd-curves.csv"))
    np.testing.assert_allclose(curves["R"], km.solve(model, curves["time"]).R, atol=1e-5)
    sizes = pd.read_csv(page.download("runs", "herd-outbreaks.csv"))["final_size"]
    assert sizes.mean() == pytest.approx(km.exact.final_size(model).mean, abs=4 * sizes.sem())
    report = page.download("report", "herd-report.html").read_text("utf-8")
    said = page.run("return [...document.querySelectorAll('#answers p')].map((each) => each.firstChild.data.trim())")
    assert len(said) > 10 and [each for each in said if each not in report] == []


def test_a_file_is_fitted_and_users_text_stays_text(page, herd, tmp_path):
    text = herd.read_text().replace("A herd", MARKUP).replace("contacts per day", MARKUP).replace("day", f'"{MARKUP}"')
    page.write(text := f"# {MARKUP}\n{text}")
    page.settle()
    sick = km.solve(km.parse(text).set(beta=0.45, gamma=0.15), range(2, 40, 3)).I.round()
    pd.DataFrame({"time": sick.time, MARKUP: sick}).to_csv(file := tmp_path / "sick.csv", index=False)
    page.tab("data")
    page.find("#file").send_keys(str(file))
    page.wait("document.querySelector('#columns input')")
    page.type("#columns input", "I")
    page.settle()
    chart = f"observed {MARKUP}"
    assert page.drawn(chart, "points")["y"] == sick.values.tolist()
    assert "model: " in hover(page, chart)

    Select(page.find("#likelihood")).select_by_value("poisson")
    page.find("#fit").click()
    page.settle()
    page.find("#use-fit").click()
    page.settle()
    found = [float(page.find(f"input:not([type])[name={name}]").get_property("value")) for name in ("beta", "gamma")]
    assert found == pytest.approx([0.45, 0.15], rel=0.02)
    assert [
        each for each in ("h1", "#description", "#controls", "#columns", "#fit-result") if MARKUP not in page.text(each)
    ] == []
    assert page.run("return document.querySelectorAll('#made').length") == 0


def test_edits_outlive_a_reload_and_a_look_at_another_model(page, herd):
    page.set("gamma", "1 / 8")
    page.type("#until", "60")
    page.write(text := herd.read_text().replace("beta = 0.3", "beta = 0.4"))
    page.settle()
    model = km.parse(text).set(gamma=1 / 8)
    Select(page.find("#catalogue")).select_by_visible_text("boarding-school – Influenza in a boarding school")
    page.driver.refresh()
    page.settle()
    assert page.text("h1") == "Influenza in a boarding school"
    Select(page.find("#catalogue")).select_by_value("0")
    page.settle()
    assert_shows(page, model)
    assert page.drawn("infected", "lines")["x"][0][-1] == 60

    page.tab("text")
    for expected in (model.set(beta=0.3), model):  # The button undoes itself.
        page.find("#restore").click()
        page.settle()
        assert_shows(page, expected)


def test_a_download_is_of_the_text_on_show(page, herd):
    (path := page.downloads / "herd.epi").unlink(missing_ok=True)
    script = """
        Object.assign(byId('text'), { value: arguments[0] }).dispatchEvent(new Event('input'));
        document.querySelector('[data-what=model]').click();"""
    page.run(script, text := herd.read_text().replace("beta = 0.3", "beta = 0.4"))
    page.wait(lambda: path.exists() and path.stat().st_size)
    assert path.read_text() == text


def test_heavy_work_pales_the_last_curves_and_gives_way_to_an_edit(page, herd, endless, monkeypatch):
    monkeypatch.setitem(session.JOBS, "curves", ("quick", 1e9, ""))
    page.write(endless)
    page.wait("page.open.has('curves')")
    page.wait(lambda: page.find("[data-chart=infected]").value_of_css_property("opacity") == "0.4")
    assert not page.find("#pin").is_enabled()
    page.write(text := herd.read_text().replace("beta = 0.3", "beta = 0.4"))
    page.settle()
    assert_shows(page, km.parse(text))
    assert page.find("[data-chart=infected]").value_of_css_property("opacity") == "1"


def test_heavy_work_gives_way_to_the_catalogue_on_a_tablet(page, endless):
    page.driver.set_window_size(768, 1024)
    page.write(endless)
    page.wait("page.open.has('curves')")
    Select(page.find("#catalogue")).select_by_visible_text("boarding-school – Influenza in a boarding school")
    page.settle()
    assert max(page.drawn("observed in_bed", "points")["y"]) == 298
    for tab in ("values", "text", "data"):
        page.tab(tab)
        page.wait("[...document.querySelectorAll('html, main, aside')].every((e) => e.scrollWidth <= e.clientWidth)")
    assert page.run("return page.edits[0].text") == endless
    page.driver.set_window_size(1366, 900)
