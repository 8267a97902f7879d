// Draws what the engines sent. The figures are made in charts.py, and nothing about a model is worked out here.
"use strict";

const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

function amount(value) {
  if (value === null) return "–";
  return value && Math.abs(value) < 1e-4 ? value.toExponential(1) : (Math.abs(value) < 1000 ? digits : whole).format(value);
}

const chance = (share) => `${amount(Number((100 * share).toPrecision(3)))}%`;
const withGaps = (values) => Float64Array.from(values, (each) => each ?? NaN);

// The height at `x` of the line that is drawn through `xs` and `ys`, or null beyond its ends.
function heightAt(xs, ys, x) {
  const next = xs.findIndex((each) => each >= x);
  if (xs[next] === x) return ys[next];
  if (next < 1 || ys[next] === null || ys[next - 1] === null) return null;
  return ys[next - 1] + ((ys[next] - ys[next - 1]) * (x - xs[next - 1])) / (xs[next] - xs[next - 1]);
}

// The outline of the share of `values` in bins of this width, one of which starts at `edge`.
function binned(values, edge, width) {
  const counts = new Map();
  for (const bin of values.map((each) => Math.floor((each - edge) / width))) counts.set(bin, (counts.get(bin) ?? 0) + 1);
  const corners = [...counts].sort(([a], [b]) => a - b).flatMap(([bin, count]) => [
    ...(counts.has(bin - 1) ? [] : [[bin, 0]]),
    [bin, count],
    [bin + 1, count],
    ...(counts.has(bin + 1) ? [] : [[bin + 1, 0]]),
  ]);
  return { x: corners.map(([bin]) => edge + bin * width), y: corners.map(([, count]) => count / values.length) };
}

class Chart {
  constructor(blank) {
    this.title = element("h2");
    this.key = element("span");
    this.label = element("p", { className: "axis-label" });
    this.caption = element("p", { className: "aside" });
    this.area = element("div", { className: "plot-area" });
    const head = element("div", { className: "card-head" }, this.title, this.key);
    this.card = element("div", { className: "card" }, head, this.area, this.label, this.caption);
    this.blank = blank;
    this.left = new Set(); // the curves that the user has switched off
    // The text for hovering is made only when a pointer comes, so that a slider does not wait for it.
    for (const name of ["pointerenter", "pointermove"]) this.area.addEventListener(name, () => this.fillReadout());
  }

  async embed() {
    const views = await Bokeh.embed.embed_item(structuredClone(this.blank), this.area.appendChild(element("div")));
    this.view = views.roots[0];
    this.document = this.view.model.document;
    this.area.bokeh = this.view;
    // A finger must be able to scroll past a chart, so there it zooms only once that tool is tapped.
    if (matchMedia("(pointer: coarse)").matches) for (const tool of this.view.model.toolbar.tools) tool.active &&= tool.type !== "BoxZoomTool";
  }

  remove() {
    this.card.remove();
    this.embedded?.then(() => {
      this.isRemoved = true;
      Bokeh.documents.splice(Bokeh.documents.indexOf(this.document), 1);
      this.document.clear();
    });
  }

  // `layers` holds the rows of each of Bokeh's sources. `readout` gives the rows for hovering.
  async draw(layers, readout) {
    await (this.embedded ??= this.embed());
    if (this.isRemoved) return;
    const all = { shapes: [], pinned: [], lines: [], points: [], ...layers, readout: [] };
    const ends = all.lines.concat(all.shapes).flatMap(({ x }) => [x[0], x.at(-1)]);
    all.readout = ends.length ? [{ x: Math.min(...ends), text: "" }, { x: Math.max(...ends), text: "" }] : [];
    for (const [name, rows] of Object.entries(all)) this.fill(name, rows);
    this.readout = readout;
  }

  fill(name, rows) {
    const source = this.document.get_model_by_name(name);
    if (!rows.length && !source.get_length()) return;
    source.data = Object.fromEntries(source.columns().map((column) => [column, rows.map((row) => row[column])]));
  }

  fillReadout() {
    if (this.readout) this.fill("readout", this.readout());
    this.readout = null;
  }

  setKey(entries, onToggle) {
    const signature = JSON.stringify([entries, [...this.left]]);
    if (signature === this.signature) return;
    this.signature = signature;
    const chips = entries.map(({ name, colour, isFixed }) => {
      const chip = element(onToggle && !isFixed ? "button" : "span", { className: "chip" }, name);
      chip.style.setProperty("--colour", colour);
      if (onToggle && !isFixed) {
        Object.assign(chip, { ariaPressed: String(!this.left.has(name)), title: "Show or hide" });
        chip.addEventListener("click", () => {
          if (!this.left.delete(name)) this.left.add(name);
          onToggle();
        });
      }
      return chip;
    });
    this.key.replaceChildren(...chips);
  }
}

class Charts {
  constructor(blanks) {
    this.blanks = blanks;
    this.charts = new Map();
  }

  // `now` and `pinned` each hold the `curves`, `bands` and `answers` of one setting.
  draw(now, pinned) {
    this.last = [now, pinned];
    const { curves } = now;
    const keys = [...curves.panels.map(({ key }) => `${curves.axis} ${key}`), "numbers sizes"];
    if (keys.join("\n") !== [...this.charts.keys()].join("\n")) this.arrange(keys);
    const drawn = curves.panels.map((panel, i) => this.overTime(this.charts.get(keys[i]), panel, now, pinned));
    return Promise.all([...drawn, this.sizes(this.charts.get(keys.at(-1)), now.answers?.sizes, pinned?.answers?.sizes)]);
  }

  arrange(keys) {
    for (const [key, chart] of this.charts) if (!keys.includes(key)) chart.remove();
    this.charts = new Map(keys.map((key) => [key, this.charts.get(key) ?? new Chart(this.blanks[key.split(" ")[0]])]));
    for (const [key, { card }] of this.charts) card.dataset.chart = key.slice(key.indexOf(" ") + 1);
    byId("charts").replaceChildren(...[...this.charts.values()].map(({ card }) => card), byId("model"));
  }

  clear() {
    this.arrange([]);
  }

  overTime(chart, panel, { curves, bands, areBandsStale }, pinned) {
    const layers = { shapes: [], pinned: [], lines: [], points: [] };
    const earlier = pinned?.curves.label === curves.label && pinned.curves.panels.find(({ key }) => key === panel.key);
    const shown = panel.curves
      .map((curve, i) => {
        const was = earlier && earlier.curves.find(({ name }) => name === curve.name);
        const band = bands?.panels[panel.key]?.[i];
        return { ...curve, x: curve.x ?? curves.x, band, was: was && { x: was.x ?? pinned.curves.x, y: was.y } };
      })
      .filter(({ name }) => !chart.left.has(name));
    for (const { x, y, colour, observed, band, was } of shown) {
      layers.lines.push({ x: withGaps(x), y: withGaps(y), colour });
      if (was) {
        const kept = was.x.filter((each) => each <= curves.x.at(-1));
        layers.pinned.push({ x: withGaps(kept), y: withGaps(was.y.slice(0, kept.length)), colour });
      }
      for (const [low, high, alpha] of band ? [[0, 4, 0.14], [1, 3, 0.22]] : []) {
        const around = (there, back) => withGaps([...there, ...[...back].reverse()]);
        const shape = { x: around(band.x, band.x), y: around(band.quantiles[low], band.quantiles[high]) };
        layers.shapes.push({ ...shape, colour, alpha: areBandsStale ? alpha / 4 : alpha });
      }
      observed?.x.forEach((at, i) => layers.points.push({ x: at, y: observed.y[i] ?? NaN, size: observed.x.length < 60 ? 7 : 4 }));
    }
    chart.title.textContent = panel.title;
    chart.label.textContent = curves.label;
    const key = panel.curves.map(({ name, colour }) => ({ name, colour }));
    if (panel.curves[0].observed) chart.setKey([{ ...key[0], name: `model: ${key[0].name}` }, { name: "observed", colour: "#222" }]);
    else chart.setKey(key.length > 1 ? key : [], () => this.draw(...this.last));

    // Some versions of Bokeh read this text as markup, so it holds no free text: only numbers and compartments' names.
    const describe = ({ name, x, y, observed, band, was }, at) => {
      const parts = [`${observed ? "model" : name}: ${amount(heightAt(x, y, at))}`];
      if (band && !areBandsStale) {
        const [low, , , , high] = band.quantiles.map((row) => heightAt(band.x, row, at));
        parts.push(`95% band ${amount(low)} to ${amount(high)}`);
      }
      if (was && at <= was.x.at(-1)) parts.push(`pinned ${amount(heightAt(was.x, was.y, at))}`);
      if (observed?.x.includes(at)) parts.push(`observed ${amount(observed.y[observed.x.indexOf(at)])}`);
      return parts.join(shown.length > 1 ? "  ·  " : "\n");
    };
    const moment = (x) => (curves.axis === "dates" ? new Date(x).toISOString().slice(0, 16).replace("T", " ") : `time ${amount(x)}`);
    // Within the data, the pointer snaps to their rows.
    const times = () => {
      const [{ x, band, observed }] = shown;
      const [grid, rows] = [(!areBandsStale && band?.x) || x, observed?.x ?? []];
      return rows.length ? [...grid.filter((at) => at < rows[0]), ...rows, ...grid.filter((at) => at > rows.at(-1))] : grid;
    };
    const text = (x) => [moment(x), ...shown.map((each) => describe(each, x))].join("\n");
    return chart.draw(layers, () => (shown.length ? times().map((x) => ({ x, text: text(x) })) : []));
  }

  sizes(chart, sizes, pinned) {
    if (chart.drawn && chart.drawn[0] === sizes && chart.drawn[1] === pinned) return null;
    chart.drawn = [sizes, pinned];
    chart.card.classList.add("of-runs");
    chart.title.textContent = "The chance of each final size";
    chart.label.textContent = sizes?.edges ? "new infections in all" : "";
    chart.caption.textContent = sizes?.text ?? "";
    chart.area.hidden = Boolean(sizes) && !sizes.edges;
    chart.setKey(sizes?.kinds?.length > 1 ? sizes.kinds.map(({ name, colour }) => ({ name, colour })) : []);
    if (!sizes?.edges) return chart.embedded && chart.draw({});

    const { edges, kinds, exact } = sizes;
    const bins = edges.slice(1).map((right, i) => [edges[i], right]);
    const total = (i) => kinds.reduce((sum, { shares }) => sum + shares[i], 0);
    const twice = (values) => values.flatMap((each) => [each, each]);
    const layers = { shapes: [], lines: exact ? [{ x: twice(edges), y: [0, ...twice(exact), 0], colour: "#222" }] : [] };
    bins.forEach(([left, right], i) => {
      let base = 0;
      for (const { shares, colour } of kinds.filter((kind) => kind.shares[i])) {
        const top = base + shares[i];
        layers.shapes.push({ x: [left, left, right, right], y: [base, top, top, base], colour, alpha: 0.6 });
        base = top;
      }
    });
    if (pinned?.runs) layers.pinned = [{ ...binned(pinned.runs, edges[0], edges[1] - edges[0]), colour: "#555" }];
    const text = ([left, right], i) => {
      const [low, high] = sizes.whole ? [left + 0.5, right - 0.5] : [left, right];
      const range = low === high ? amount(low) : `${amount(low)} to ${amount(high)}`;
      return `${range} infections\n${chance(total(i))} of runs${exact ? `\n${chance(exact[i])} exactly` : ""}`;
    };
    return chart.draw(layers, () => bins.map((bin, i) => ({ x: (bin[0] + bin[1]) / 2, text: text(bin, i) })));
  }
}
