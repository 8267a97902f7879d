// A file of counts: how to read it, what each of its columns counts, and what to estimate from it.
"use strict";

class Counts {
  constructor(mostBytes, onFile, onChange) {
    this.onChange = onChange;
    this.file = null;
    this.model = null;
    byId("file").addEventListener("change", () => this.read(byId("file").files[0], mostBytes, onFile));
    byId("reading").addEventListener("change", onFile);
    byId("columns").addEventListener("change", () => this.changed());
    byId("free").addEventListener("change", () => this.advise());
    byId("forget").addEventListener("click", () => {
      this.forget();
      this.changed();
    });
  }

  read(file, mostBytes, onFile) {
    if (!file) return;
    if (file.size > mostBytes) {
      this.showFault(`${file.name} is larger than the page's limit of ${mostBytes / 1e6} MB. Use kermack fit.`);
      return;
    }
    const reader = new FileReader();
    reader.onerror = () => this.showFault(`The browser could not read ${file.name}. Choose it again.`);
    reader.onload = () => {
      this.file = { name: file.name, content: reader.result.split(",")[1] ?? "" };
      byId("reading").hidden = byId("forget").hidden = false;
      onFile();
    };
    reader.readAsDataURL(file);
  }

  forget() {
    this.file = null;
    byId("file").value = byId("file-summary").textContent = "";
    byId("columns").replaceChildren();
    byId("reading").hidden = byId("forget").hidden = byId("file-fault").hidden = true;
    for (const each of byId("reading").querySelectorAll("[name]")) each.value = "";
  }

  changed() {
    this.advise();
    this.onChange();
  }

  get upload() {
    const given = [...byId("reading").querySelectorAll("[name]")].filter((each) => each.value.trim());
    const value = (each) => (each.name === "dayfirst" ? each.value === "true" : each.value.trim());
    return { ...this.file, reading: Object.fromEntries(given.map((each) => [each.name, value(each)])) };
  }

  get observe() {
    const tied = [...byId("columns").querySelectorAll("input")].filter((each) => each.value.trim());
    return Object.fromEntries(tied.map((each) => [each.name, each.value]));
  }

  // The file as the engines take it, or null while no column is tied to the model.
  get counts() {
    return this.file && Object.keys(this.observe).length ? { ...this.upload, observe: this.observe } : null;
  }

  get free() {
    return [...byId("free").querySelectorAll(":checked")].map((each) => each.name);
  }

  showFault(text) {
    showText(byId("file-fault"), text);
    byId("file-summary").textContent = "";
    byId("columns").replaceChildren();
    byId("reading").open = true;
    this.changed();
  }

  // A column is tied unasked only as a fit would tie it: by the model's own line, or by its exact name.
  showColumns({ time, rows, columns }) {
    const known = new Map(Object.entries({ ...this.model?.observe, ...this.observe }));
    const rowFor = (name) => {
      const value = known.get(name) ?? (this.model?.observable.includes(name) ? name : "");
      const input = element("input", { name, value, placeholder: "not used", autocomplete: "off" });
      input.setAttribute("list", "observable");
      return element("label", { className: "row" }, `“${name}” is`, input);
    };
    byId("file-fault").hidden = true;
    byId("file-summary").textContent =
      `${rows} rows, with their times in “${time}”. Say what each column counts: a compartment, an event ` +
      "(since the previous row), or an expression such as 0.5 * infection.";
    byId("columns").replaceChildren(...columns.map(rowFor));
    this.changed();
  }

  showModel(model) {
    const names = model.controls.map(({ name }) => name);
    const chosen = this.free.filter((name) => names.includes(name));
    const free = chosen.length ? chosen : model.free.map((key) => key.split("[")[0]);
    const box = (name) => element("label", {}, element("input", { type: "checkbox", name, checked: free.includes(name) }), ` ${name}`);
    this.model = model;
    byId("observable").replaceChildren(...model.observable.map((value) => element("option", { value })));
    byId("free").replaceChildren(...names.map(box));
    this.advise();
  }

  advise() {
    const hasData = this.counts || (!this.file && this.model?.hasData);
    const lack = !hasData ? (this.file ? "First say what a column counts." : "First load a file.") : !this.free.length && "Tick what to estimate.";
    byId("fit").disabled = Boolean(lack) && !this.isFitting;
    byId("fit").textContent = this.isFitting ? "Stop the fit" : "Fit";
    byId("fit-hint").textContent =
      lack || `Fits the equations to ${this.file ? "the file" : "the model's own counts"}, starting from the sliders' values.`;
  }
}
