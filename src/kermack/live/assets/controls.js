// The sliders. `changed` holds what the user has set: a number from a slider, or text as it was typed.
"use strict";

class Controls {
  constructor(onChange) {
    this.onChange = onChange;
    this.changed = {};
    this.written = {}; // for each slider, its name's definition in the last text that was read
    this.sliders = new Map();
  }

  // What was set, with the definitions that it was set against. It waits for the next `build`.
  get edits() {
    return { changed: this.changed, written: Object.fromEntries(Object.keys(this.changed).map((key) => [key, this.written[key]])) };
  }

  set edits({ changed = {}, written = {} }) {
    this.build([]);
    Object.assign(this, { changed, written });
  }

  // A change outlives an edit of the text, unless that name's own definition was edited.
  build(controls) {
    const earlier = this.written;
    this.sliders = new Map();
    const parts = [];
    for (const [kind, heading] of [["parameter", "Parameters"], ["compartment", "At the start"]]) {
      const chosen = controls.filter((each) => each.kind === kind);
      if (chosen.length) parts.push(element("h2", {}, heading), ...chosen.map((each) => this.control(each)));
    }
    byId("controls").replaceChildren(...parts);
    this.written = Object.fromEntries([...this.sliders].map(([key, { written }]) => [key, written]));
    const holds = (key) => this.sliders.has(key) && this.written[key] === earlier[key];
    this.changed = Object.fromEntries(Object.entries(this.changed).filter(([key]) => holds(key)));
    this.mark();
  }

  control({ name, kind, meaning, formula, written, levels, sliders }) {
    const [first, ...rest] = sliders;
    const remark = levels ? ` all ${levels}, times` : formula && ` = ${formula}`;
    const each = rest.map((slider) => this.slider(slider, written, slider.key));
    return element(
      "div",
      { className: "control" },
      this.slider(first, written, name, element("small", {}, remark)),
      meaning && element("p", { className: "aside" }, meaning),
      each.length && element("details", { open: each.length <= (kind === "compartment" ? 6 : 3) }, element("summary", {}, "Each level"), ...each),
    );
  }

  slider({ key, low, high, step }, written, ...label) {
    const typed = element("input", { id: `value-${this.sliders.size}`, name: key, autocomplete: "off" });
    const range = element("input", { type: "range", name: key, min: low, max: high, step: "any", ariaLabel: key });
    const undo = element("button", { title: "Back to the model's own value", ariaLabel: `Reset ${key}` }, "↺");
    const row = element("div", { className: "slider" }, element("label", { htmlFor: typed.id }, ...label), undo, typed, range);
    // The range takes any value, so that it can rest on one that was typed. Only what it gives is rounded.
    const slide = (value, isDragged) => {
      const rounded = Number((Math.round(value / step) * step).toPrecision(12));
      range.value = rounded;
      typed.value = Number(range.value);
      this.set({ [key]: Number(range.value) }, isDragged);
    };
    range.addEventListener("input", () => slide(Number(range.value), true));
    range.addEventListener("change", () => slide(Number(range.value), false));
    range.addEventListener("keydown", (event) => {
      const sign = { ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1 }[event.key];
      if (!sign) return;
      event.preventDefault();
      slide(Number(range.value) + sign * step, false);
    });
    typed.addEventListener("input", () => (typed.isBeingTyped = true));
    typed.addEventListener("blur", () => (typed.isBeingTyped = false));
    typed.addEventListener("change", () => {
      typed.isBeingTyped = false;
      this.set({ [key]: typed.value.trim() || undefined });
    });
    undo.addEventListener("click", () => this.set({ [key]: undefined }));
    this.sliders.set(key, { row, typed, range, written, high, low });
    return row;
  }

  // `undefined` gives a name back to the model.
  set(values, isDragged = false) {
    const all = Object.entries({ ...this.changed, ...values });
    this.changed = Object.fromEntries(all.filter(([, value]) => value !== undefined));
    this.dragged = isDragged ? Object.keys(values)[0] : null;
    this.mark();
    this.onChange(isDragged);
  }

  replace(values) {
    this.changed = {};
    this.set(values);
  }

  mark() {
    for (const [key, { row }] of this.sliders) row.classList.toggle("changed", Object.hasOwn(this.changed, key));
    byId("reset").disabled = !Object.keys(this.changed).length;
  }

  // Show the values that the engines used, some of which follow from others. `pending` are not among them yet.
  show(values, pending = {}) {
    for (const [key, { typed, range, low, high }] of this.sliders) {
      const given = Object.hasOwn(this.changed, key) ? this.changed[key] : undefined;
      const isOwn = key.endsWith("*") || Object.hasOwn(pending, key);
      const [value, text] = isOwn ? [Number(given ?? 1), given ?? 1] : values[key];
      if (!typed.isBeingTyped) typed.value = typeof given === "string" ? given : text;
      if (key === this.dragged) continue;
      // A value past the end widens the range, and the range keeps that width while the value is changed.
      const [least, most] = given === undefined ? [low, high] : [Number(range.min), Number(range.max)];
      Object.assign(range, { min: value < least ? Math.min(2 * value, 0) : least, max: value > most ? 2 * value : most, value });
    }
  }
}
