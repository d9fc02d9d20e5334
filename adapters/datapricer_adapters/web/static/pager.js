// Buttons that walk through a list's pages.

import { asked, button, h, remember } from "./parts.js";

function remembered(name) {
  try {
    const cursors = JSON.parse(asked()[name]);
    return cursors.filter((cursor) => typeof cursor === "string");
  } catch {
    return [];
  }
}

export class Pager {
  #cursors; // of each page after the first, up to the one that is wanted
  #next = null;
  #hasTurned = false;

  /** The address keeps its page under the `name`, unless that is null. */
  constructor(list, reload, { name = "pages", back = "Previous", forward = "Next" } = {}) {
    Object.assign(this, { list, reload, name });
    this.#cursors = name ? remembered(name) : [];
    this.back = button(back, () => this.#turnBack());
    this.forward = button(forward, () => this.#turnForward());
    this.node = h("div", { class: "pager", hidden: true }, this.back, this.forward);
  }

  get cursor() {
    return this.#cursors.at(-1);
  }

  #turnBack() {
    if (!this.#cursors.length) return;
    this.#next = this.#cursors.pop();
    this.#turn();
  }

  #turnForward() {
    if (!this.#next) return;
    this.#cursors.push(this.#next);
    this.#next = null; // a second click must wait for the page
    this.#turn();
  }

  #turn() {
    this.#hasTurned = true;
    this.#remember();
    getSelection().empty(); // or it would keep the old rows in place
    this.reload();
  }

  #remember() {
    if (this.name) remember({ [this.name]: this.#cursors.length && JSON.stringify(this.#cursors) });
  }

  restart() {
    [this.#cursors, this.#next] = [[], null];
    this.#remember();
  }

  /** Once the list has the page. */
  show(next) {
    this.#next = next;
    // A button that is really disabled would drop the keyboard's focus.
    this.back.ariaDisabled = !this.#cursors.length;
    this.forward.ariaDisabled = !next;
    this.node.hidden = !next && !this.#cursors.length;
    if (this.#hasTurned && this.list.getBoundingClientRect().top < 0) this.list.scrollIntoView();
    this.#hasTurned = false;
  }
}
