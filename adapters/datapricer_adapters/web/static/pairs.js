// Rows of a name and a number, which can be typed, or pasted from a spreadsheet.

import { button, fill, h, id, input, note, warning } from "./parts.js";

const FIRST_ROWS = 3;
const MOST_ROWS = 10_000;

/** A spreadsheet parts its cells with tabs, and quotes one only if it must. */
function cellsOf(text) {
  const unquoted = (cell) => (/^".*"$/.test(cell) ? cell.slice(1, -1).replaceAll('""', '"') : cell);
  const lines = text.replace(/[\r\n]+$/, "").split(/\r\n?|\n/);
  return lines.map((line) => line.replace(/\t+$/, "").split("\t").map(unquoted));
}

export class Pairs {
  rows = [];
  #said = h("div", { role: "status" });

  constructor(noun, measure, suggestions) {
    Object.assign(this, { noun, measure, suggestions });
    this.grid = h("div", { class: "pairs" }, h("span", {}, noun), h("span", {}, measure));
    const more = button(`Add a ${noun.toLowerCase()}`, () => this.#add().focus());
    const hint = note("You can paste both columns from a spreadsheet.");
    this.node = h("div", {}, this.grid, this.#said, h("div", { class: "buttons" }, more, hint));
    while (this.rows.length < FIRST_ROWS) this.#add();
  }

  #add() {
    const row = this.rows.length;
    const boxes = [
      input({ "aria-label": `${this.noun} ${row + 1}`, list: this.suggestions }),
      input({ "aria-label": `${this.measure} ${row + 1}`, inputmode: "decimal" }),
    ];
    for (const [column, box] of boxes.entries()) {
      box.addEventListener("paste", (event) => {
        const text = event.clipboardData.getData("text");
        if (!/[\t\r\n]/.test(text)) return;
        event.preventDefault();
        this.#spread(text, row, column);
        box.dispatchEvent(new Event("input", { bubbles: true }));
      });
      // Text that is dropped in comes with no paste.
      box.addEventListener("input", () => box.value.includes("\t") && this.#spread(box.value, row, column));
    }
    this.rows.push(boxes);
    this.grid.append(...boxes);
    return boxes[0];
  }

  #spread(text, row, column) {
    const lines = cellsOf(text);
    const isWide = lines.some((cells) => cells.length > 1);
    if (lines.some((cells) => cells.length > 2) || row + lines.length > MOST_ROWS) {
      const wanted = `${this.noun.toLowerCase()} and ${this.measure.toLowerCase()}`;
      return fill(
        this.#said,
        warning(`Nothing was pasted. Copy at most 10,000 rows of two columns: ${wanted}.`),
      );
    }
    const hasHeader = lines.length > 1 && /^\D*\p{L}\D*$/u.test(lines[0][1] ?? "");
    const header = id(lines[0].join(", "));
    fill(
      this.#said,
      hasHeader && note("The first pasted row has no number, and was taken as a header: ", header),
    );
    for (const [below, cells] of lines.slice(hasHeader ? 1 : 0).entries()) {
      if (row + below === this.rows.length) this.#add();
      const boxes = this.rows[row + below];
      if (isWide) boxes.forEach((box, at) => (box.value = cells[at] ?? ""));
      else boxes[column].value = cells[0];
    }
  }

  /** As they were typed. The server reads them. */
  texts() {
    return this.rows.map((boxes) => boxes.map((box) => box.value.toWellFormed()));
  }
}
