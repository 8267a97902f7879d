"""Headless Chromium on the live page, for its tests and its benchmark. Nothing is downloaded."""

import shutil

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

# Seconds for the page to react, and for the engines, which from an empty cache must first compile.
PROMPTLY, EVENTUALLY = 60, 400


def find_chromium():
    """The paths of the browser and its driver, or None."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None), shutil.which("chromedriver")
    return found if all(found) else None


class Browser:
    def __init__(self, downloads):
        options = webdriver.ChromeOptions()
        options.binary_location, driver = find_chromium()
        quiet = ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
        quiet.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        for flag in ["--headless", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1366,900", *quiet]:
            options.add_argument(flag)
        # The sandbox starts neither as root nor in most containers, and this browser can reach only the test's page.
        options.add_argument("--no-sandbox")
        options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(driver))
        self.downloads, self.run = downloads, self.driver.execute_script

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def text(self, selector):
        return self.run("return document.querySelector(arguments[0]).textContent", selector)

    def wait(self, condition, seconds=PROMPTLY):
        """Until a function, or an expression in JavaScript, is true."""
        test = condition if callable(condition) else lambda: self.run(f"return Boolean({condition})")
        return WebDriverWait(self.driver, seconds, 0.1).until(lambda _: test())

    def settle(self):
        self.wait("window.page && page.lastId && !page.open.size", EVENTUALLY)

    def open(self, url, afresh=False):
        """The page keeps its edits for each tab, so to open it ``afresh`` takes a new one."""
        if afresh:
            last = self.driver.current_window_handle
            self.driver.switch_to.new_window("tab")
            new = self.driver.current_window_handle
            self.driver.switch_to.window(last)
            self.driver.close()
            self.driver.switch_to.window(new)
        self.driver.get(url)
        self.settle()

    def tab(self, name):
        self.find(f"[role=tab][data-tab={name}]").click()

    def type(self, selector, text):
        self.find(selector).send_keys(Keys.CONTROL, "a", Keys.NULL, text, Keys.TAB)

    def set(self, name, value):
        self.type(f'.slider input:not([type])[name="{name}"]', str(value))
        self.settle()

    def write(self, text):
        """Put a text in the editor, as by pasting."""
        self.tab("text")
        before = self.run("return page.lastId")
        self.run("const a = byId('text'); a.value = arguments[0]; a.dispatchEvent(new Event('input'))", text)
        self.wait(f"page.lastId > {before}")

    def drawn(self, chart, source):
        """The columns that Bokeh holds for one layer of a chart."""
        self.wait(f"document.querySelector('[data-chart=\"{chart}\"] .plot-area')?.bokeh")
        script = """
            const view = document.querySelector(`[data-chart="${arguments[0]}"] .plot-area`).bokeh;
            const data = Object.entries(view.model.document.get_model_by_name(arguments[1]).data);
            const plain = (each) => (ArrayBuffer.isView(each) ? Array.from(each) : each);
            return Object.fromEntries(data.map(([name, column]) => [name, Array.from(column, plain)]));"""
        return self.run(script, chart, source)

    def download(self, what, name):
        path = self.downloads / name
        path.unlink(missing_ok=True)
        self.find("#downloads summary").click()
        self.find(f"[data-what={what}]").click()
        self.settle()
        assert not self.find("#fault").is_displayed(), self.text("#fault")
        self.wait(lambda: path.exists() and path.stat().st_size)
        return path

    def complaints(self):
        """Errors of scripts, failed requests and breaches of the page's security policy, since the last call."""
        return [each["message"] for each in self.driver.get_log("browser") if each["level"] == "SEVERE"]
