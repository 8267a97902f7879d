// The model's text, with line numbers and a mark on the line of a fault; and two helpers that all the scripts use.
"use strict";

const byId = (id) => document.getElementById(id);

// A string among the children becomes text, and is never read as markup.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

function showText(target, text) {
  target.textContent = text ?? "";
  target.hidden = !text;
}

class Editor {
  static REST = 350; // milliseconds without a key, after which the text is read
  static PADDING = 8;
  static LINE = 20;

  constructor(onChange) {
    this.area = byId("text");
    this.line = null;
    this.area.addEventListener("scroll", () => this.align());
    this.area.addEventListener("input", () => {
      this.number();
      clearTimeout(this.timer);
      this.timer = setTimeout(onChange, Editor.REST);
    });
  }

  get text() {
    return this.area.value;
  }

  set text(text) {
    this.area.value = text;
    this.area.scrollTop = 0;
    this.number();
  }

  number() {
    byId("line-numbers").textContent = this.text.split("\n").map((_, i) => i + 1).join("\n");
    this.align();
  }

  align() {
    const mark = byId("fault-line");
    byId("line-numbers").scrollTop = this.area.scrollTop;
    mark.hidden = !this.line;
    mark.style.top = `${Editor.PADDING + (this.line - 1) * Editor.LINE - this.area.scrollTop}px`;
  }

  showFault(text, line) {
    showText(byId("text-fault"), text);
    this.line = line;
    if (line && document.activeElement !== this.area) {
      this.area.scrollTop = line * Editor.LINE - this.area.clientHeight / 2;
    }
    this.align();
  }
}
