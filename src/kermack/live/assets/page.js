// The page: it sends what the user has set, and shows each reply that is not stale. See session.py for the messages.
"use strict";

class Page {
  static PATIENCE = 250; // milliseconds for which a drag waits for the last curves before it cancels them
  static PALE_AFTER = 600; // milliseconds. Curves that were paled at once would flicker under a slider.
  static WAITS = { starting: "Starting the engines…", compiling: "Compiling the engines. This happens once…" };
  static WORK = { download: "Preparing the download…", fit: "Fitting…", columns: "Reading the file…", model: "Reading the model…" };

  constructor(start) {
    this.models = start.models;
    const { origin = 0, edits = {} } = Page.recall();
    this.edits = edits; // by model, its text, values and time as the user left them
    this.lastId = 0;
    this.open = new Map(); // by kind, the request whose replies are still wanted
    this.editor = new Editor(() => this.readModel());
    this.controls = new Controls((isDragged) => this.update(isDragged));
    const readFile = () => this.ask("columns", { counts: this.counts.upload });
    this.counts = new Counts(start.mostUploadBytes, readFile, () => {
      this.dropFit();
      this.update();
    });
    this.charts = new Charts(start.charts);
    this.listen();
    this.socket = new WebSocket(`ws://${location.host}/socket${location.search}`);
    this.socket.onopen = () => this.choose(origin);
    this.socket.onmessage = ({ data }) => this.take(JSON.parse(data));
    this.socket.onclose = () => {
      this.open.clear();
      this.showStatus();
      this.showFault("kermack has stopped, so this page no longer follows. Download the model before you close it, to keep its text.");
    };
  }

  // Edits outlive a reload, in this tab's own storage. A browser may refuse that, as some do in a notebook's frame.
  static recall() {
    try {
      const kept = JSON.parse(sessionStorage.getItem("kermack"));
      return kept?.server === location.search ? kept : {}; // An earlier server may have had this port.
    } catch {
      return {};
    }
  }

  remember() {
    if (this.origin === undefined) return;
    this.edits[this.origin] = { text: this.editor.text, until: byId("until").value, ...this.controls.edits };
    try {
      sessionStorage.setItem("kermack", JSON.stringify({ server: location.search, origin: this.origin, edits: this.edits }));
    } catch {
      // They are still kept while the page stays open.
    }
  }

  listen() {
    const click = (id, act) => byId(id).addEventListener("click", act);
    for (const tab of document.querySelectorAll("[role=tab]")) tab.addEventListener("click", () => this.showTab(tab.dataset.tab));
    for (const button of byId("downloads").querySelectorAll("button")) {
      button.addEventListener("click", () => this.download(button.dataset.what));
    }
    document.addEventListener("click", ({ target }) => target.closest("#downloads summary") || (byId("downloads").open = false));
    byId("catalogue").addEventListener("change", ({ target }) => {
      this.choose(Number(target.value));
      target.value = "";
    });
    byId("until").addEventListener("change", () => this.update());
    addEventListener("pagehide", () => this.remember());
    document.addEventListener("visibilitychange", () => this.remember()); // A tablet drops a hidden tab unannounced.
    click("restore", () => {
      // The button turns into its own undo, since no dialogue can be opened from every notebook's frame.
      const isUndo = this.givenUp !== null;
      const text = isUndo ? this.givenUp : this.models[this.origin].text;
      const givenUp = isUndo ? null : this.editor.text;
      this.editor.text = text;
      this.readModel(givenUp);
    });
    click("reset", () => this.controls.replace({}));
    click("pin", () => {
      const answers = document.body.classList.contains("stale-answers") ? null : this.now.answers;
      this.pin({ curves: this.now.curves, answers, title: byId("title").textContent, text: this.source.text });
    });
    click("unpin", () => this.pin(null));
    click("fit", () => this.fit());
    click("close-fit", () => (byId("fitted").hidden = true));
    click("use-fit", () => {
      this.controls.replace(this.estimates);
      this.showTab("values");
      byId("headlines").scrollIntoView();
    });
  }

  showTab(name) {
    document.body.dataset.tab = name;
    for (const tab of document.querySelectorAll("[role=tab]")) tab.ariaSelected = String(tab.dataset.tab === name);
    this.editor.align();
  }

  // Requests

  ask(kind, more) {
    const request = { kind, id: ++this.lastId, origin: this.origin, ...more };
    if (this.socket.readyState !== WebSocket.OPEN) return;
    if (request.cancel) this.open.delete(kind);
    else this.open.set(kind, { ...request, sent: performance.now() });
    this.socket.send(JSON.stringify(request));
    this.showStatus();
  }

  cancel(...kinds) {
    for (const kind of kinds) if (this.open.has(kind)) this.ask(kind, { cancel: true });
  }

  get setting() {
    return { ...this.source, values: this.controls.changed, until: byId("until").value.trim(), counts: this.counts.counts };
  }

  // Each model keeps its edits while another is looked at.
  choose(origin) {
    this.remember();
    const edits = this.edits[origin] ?? {};
    this.cancel("columns");
    this.origin = origin;
    this.source = this.now = this.afterReading = null;
    this.controls.edits = edits;
    this.editor.text = edits.text ?? this.models[origin].text;
    byId("until").value = edits.until ?? "";
    byId("title").textContent = this.models[origin].name;
    for (const id of ["free", "headlines", "answers", "r0", "notes", "key", "diagram", "description"]) byId(id).replaceChildren();
    this.counts.forget();
    this.charts.clear();
    this.readModel();
  }

  dropFit() {
    this.cancel("fit");
    byId("fitted").hidden = true;
  }

  // Work on the last text is stale, and if it is heavy it would hold up the text that mends it.
  readModel(givenUp = null) {
    this.givenUp = givenUp;
    byId("restore").textContent = givenUp === null ? "Back to the original text" : "Bring back my edits";
    byId("restore").hidden = givenUp === null && this.editor.text === this.models[this.origin].text.replace(/\r\n?/g, "\n");
    this.dropFit();
    this.cancel("curves");
    this.markStale();
    this.ask("model", { text: this.editor.text, edition: Math.random(), isRead: false });
  }

  markStale() {
    document.body.classList.add("stale-answers");
    this.paling ??= setTimeout(() => document.body.classList.add("stale-curves"), Page.PALE_AFTER);
  }

  // While a slider is dragged the time axis is held, and the newest value waits briefly for the last curves.
  update(isDragged = false) {
    clearTimeout(this.timer);
    this.queued = null;
    if (!this.source || this.open.get("model")?.isRead === false) return; // The new text's curves follow its reading.
    this.markStale();
    const last = this.open.get("curves");
    const left = last && !last.isDrawn ? Page.PATIENCE - (performance.now() - last.sent) : 0;
    if (isDragged && left > 0) {
      this.queued = () => this.update(true);
      this.timer = setTimeout(this.queued, left + 1);
    } else {
      this.ask("curves", { ...this.setting, held: isDragged ? this.now?.curves.until : null });
    }
  }

  fit() {
    if (this.open.has("fit")) this.cancel("fit");
    else if (this.source) this.ask("fit", { ...this.setting, free: this.counts.free, likelihood: byId("likelihood").value });
  }

  download(what) {
    const isLive = this.socket.readyState === WebSocket.OPEN;
    if (isLive && this.source?.text === this.editor.text) this.ask("download", { ...this.setting, what });
    else if (isLive && this.source) this.afterReading = () => this.download(what);
    else if (what === "model") this.save({ name: `${this.models[this.origin].name}.epi`, text: this.editor.text });
    else if (isLive) this.showTab("text"); // where the fault is shown that stands in the way
  }

  // Replies

  take(reply) {
    const request = [...this.open.values()].find(({ id }) => id === reply.id);
    if (!request) return;
    const handlers = {
      model: () => this.showModel(reply, request),
      curves: () => this.showCurves(reply, request),
      bands: () => this.showBands(reply),
      answers: () => this.showAnswers(reply),
      columns: () => this.counts.showColumns(reply),
      fit: () => this.showFit(reply.html, { ...request.values, ...reply.values }),
      download: () => this.save(reply),
      error: () => this.showError(reply),
      wait: () => (request.wait = reply.why),
      done: () => this.open.delete(request.kind),
    };
    handlers[reply.kind]();
    this.showStatus();
  }

  showStatus() {
    const wait = [...this.open.values()].find((each) => each.wait)?.wait;
    const work = Page.WORK[Object.keys(Page.WORK).find((kind) => this.open.has(kind))];
    const curves = this.open.get("curves");
    byId("status").textContent = Page.WAITS[wait] ?? work ?? (curves ? (curves.isDrawn ? "Running outbreaks…" : "Solving…") : "");
    byId("pin").disabled = !this.now || !this.source || Boolean(this.paling);
    if (this.counts.isFitting !== this.open.has("fit")) {
      this.counts.isFitting = this.open.has("fit");
      this.counts.advise();
    }
  }

  showFault(text, isOfText = false) {
    showText(byId("fault"), text);
    byId("fault").classList.toggle("of-text", isOfText);
  }

  showError({ job, text, line }) {
    if (job === "columns") return this.counts.showFault(text);
    if (job === "fit") return this.showFit(null, null, text);
    if (job === "model") {
      // Nothing more is asked of the last good text, so no new number can pass for that of the text on show.
      if (!this.source && !this.now) this.showTab("text");
      this.cancel("curves");
      this.source = null;
      this.editor.showFault(text, line);
      this.resume();
    }
    if (job === "model" || job === "curves") document.body.classList.add("broken");
    if (job === "answers") this.dropRuns();
    return this.showFault(text, job === "model");
  }

  dropRuns() {
    Object.assign(this.now, { answers: null, bands: this.now.areBandsStale ? null : this.now.bands });
    for (const id of ["headlines", "answers", "r0"]) byId(id).replaceChildren();
    this.draw();
  }

  // A download that was asked for between a key and the reading of the text is of the new text.
  resume() {
    const waiting = this.afterReading;
    this.afterReading = null;
    waiting?.();
  }

  showModel(model, request) {
    request.isRead = true;
    this.source = { text: request.text, edition: request.edition };
    if (this.now) this.now.bands = null;
    document.title = `${model.title} – kermack`;
    byId("title").textContent = model.title;
    byId("description").textContent = model.description;
    byId("diagram").innerHTML = model.diagram; // The report's own markup, in which users' text is escaped.
    byId("model").classList.toggle("wide", model.isLarge);
    byId("remarks").replaceChildren(...model.remarks.map((each) => element("pre", { className: "note" }, each)));
    this.remarks = model.remarks;
    this.editor.showFault(null, null);
    this.controls.build(model.controls);
    this.controls.show(model.values, this.controls.changed);
    this.counts.showModel(model);
    this.update();
    this.resume();
  }

  showCurves(curves, request) {
    request.isDrawn = true;
    const bands = curves.until === this.now?.curves.until ? this.now.bands : null;
    this.now = { curves, bands, areBandsStale: true, answers: this.now?.answers };
    clearTimeout(this.paling);
    this.paling = null;
    document.body.classList.remove("broken", "stale-curves");
    this.showFault(null);
    this.showPin();
    if (this.queued) this.queued();
    else this.controls.show(curves.values);
    this.draw();
  }

  showBands(bands) {
    Object.assign(this.now, { bands, areBandsStale: false });
    this.draw();
  }

  showAnswers(answers) {
    this.now.answers = answers;
    if (this.pinned?.curves === this.now.curves) this.pinned.answers = answers; // It was pinned before they came.
    document.body.classList.remove("stale-answers");
    byId("r0").textContent = answers.r0 || "";
    const sentence = ([text, label]) => element("p", {}, `${text} `, label && element("span", { className: `label ${label}` }, label));
    byId("answers").replaceChildren(...answers.answers.map((each) => this.card(each, ...each.sentences.map(sentence))));
    this.showHeadlines();
    this.draw();
  }

  card({ question, headline }, ...more) {
    const head = [element("h3", {}, question), headline && element("p", { className: "headline" }, headline)];
    return element("div", { className: "answer" }, ...head, ...more);
  }

  showHeadlines() {
    const cards = (this.now?.answers?.answers ?? []).map((each) => {
      const was = this.pinned?.answers?.answers.find(({ question }) => question === each.question)?.headline;
      const [[first] = []] = each.headline ? [] : each.sentences; // An answer that failed must not just vanish.
      return this.card(each, first && element("p", {}, first), was && element("p", { className: "was" }, `Pinned: ${was}`));
    });
    byId("headlines").replaceChildren(...cards);
  }

  draw() {
    const { curves, bands, answers } = this.now;
    const notes = new Set([...this.remarks, ...curves.notes, ...(answers?.notes ?? [])]);
    byId("notes").replaceChildren(...[...notes].map((each) => element(each.includes("\n") ? "pre" : "p", { className: "note" }, each)));
    byId("key").textContent =
      `${curves.text} ${bands?.text ?? ""} Point at a chart to read it, and drag a box to zoom.`;
    this.charts.draw(this.now, this.pinned);
  }

  pin(setting) {
    this.pinned = setting;
    this.showPin();
    this.showHeadlines();
    if (this.now) this.draw();
  }

  showPin() {
    const { pinned, now } = this;
    byId("pinned").hidden = !pinned;
    if (!pinned) return;
    const values = now.curves.values;
    const moved = Object.entries(pinned.curves.values).filter(([key, [x]]) => Object.hasOwn(values, key) && values[key][0] !== x);
    const parts = moved.slice(0, 6).map(([key, [, text]]) => `${key} = ${text} (now ${values[key][1]})`);
    if (moved.length > 6) parts.push(`${moved.length - 6} more`);
    if (pinned.text !== this.source.text) parts.unshift(pinned.title === byId("title").textContent ? "an earlier text" : pinned.title);
    if (parts.length && pinned.answers?.r0) parts.push(pinned.answers.r0);
    const unlike = pinned.curves.label === now.curves.label ? "" : " Its time axis differs, so its curves are not drawn.";
    byId("pinned-text").textContent = parts.length ? `Pinned, dashed: ${parts.join("; ")}.${unlike}` : "Pinned. Now change a value to compare.";
  }

  showFit(html, estimates, fault) {
    this.estimates = estimates;
    byId("fitted").hidden = false;
    byId("use-fit").hidden = !estimates;
    if (fault) byId("fit-result").replaceChildren(element("pre", { className: "fault" }, fault));
    else byId("fit-result").innerHTML = html; // As the diagram.
    byId("fitted").scrollIntoView();
  }

  save({ name, text }) {
    const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
    element("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }
}

window.page = new Page(JSON.parse(byId("start").textContent));
