"""The live page in headless Chromium: from a slider's move to the frame that shows its curves, and then its bands."""

import statistics
import sys
import tempfile
from pathlib import Path

from harness import Row

import kermack as km

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.browser import Browser

# Each time is taken once Bokeh has painted the charts that a reply changes and the browser has begun the next frame.
MOVE = """
const [value, last, finish] = arguments;
const range = document.querySelector('input[type=range][name=beta]');
const times = {};
const views = (kind) => [...document.querySelectorAll('.plot-area')]
  .filter((each) => Boolean(each.closest('.of-runs')) === (kind === 'answers'))
  .map((each) => each.bokeh);
page.take = async (reply) => {
  const isOurs = reply.id === page.lastId && ['curves', 'bands', 'answers'].includes(reply.kind);
  const painted = isOurs && views(reply.kind).map((view) => new Promise((done) => view.repainted.connect(done)));
  Page.prototype.take.call(page, reply);
  if (!isOurs) return;
  await Promise.all(painted);
  await new Promise(requestAnimationFrame);
  times[reply.kind] ??= (performance.now() - began) / 1000;
  if (reply.kind === last) finish(times);
};
const began = performance.now();
range.value = value;
range.dispatchEvent(new Event('input'));
"""


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder, km.explore("sir") as page:
        browser = Browser(Path(folder))
        try:
            browser.open(page.url)
            # Each move comes while the runs of the last are still going, so the cost of cancelling them is included.
            moves = [browser.driver.execute_async_script(MOVE, 0.2 + 0.02 * i, "bands") for i in range(15)]
            whole = [browser.driver.execute_async_script(MOVE, beta, "answers") for beta in (0.25, 0.3, 0.35)]
        finally:
            browser.driver.quit()

    def row(workload, kind, found, must=None):
        seconds = [each[kind] for each in found]
        return Row(
            workload, statistics.median(seconds), must=must, note=f"the slowest of {len(found)}: {max(seconds):.2g} s"
        )

    return [
        row("Live page, SIR: from a slider to its curves", "curves", moves, 0.1),
        row("To its first bands, of 1,000 runs", "bands", moves, 1),
        row("To the report's answers, of 10,000 runs", "answers", whole),
    ]


if __name__ == "__main__":
    print(*run(), sep="\n")
