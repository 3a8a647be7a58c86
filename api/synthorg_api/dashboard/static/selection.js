// Ticking rows of a table.

import { h } from "./dom.js";
import { redraw } from "./screen.js";

export class Selection extends Set {
  /** The table's first column. */
  column(rows) {
    const ids = rows.map((row) => row.id);
    const box = (label, some) => {
      const ticked = some.filter((id) => this.has(id)).length;
      const onchange = ({ target }) => {
        for (const id of some) target.checked ? this.add(id) : this.delete(id);
        redraw();
      };
      const checked = ticked === some.length;
      return h("input", { type: "checkbox", "aria-label": label, checked, indeterminate: !checked && ticked > 0, onchange });
    };
    return [box("Select all on this page", ids), (row) => box(`Select ${row.id}`, [row.id]), "tick"];
  }

  /** Send the ticked ids, or the filter if there are none, and then untick. */
  async apply(filter, send) {
    const answer = await send(this.size ? { ids: [...this] } : { filter });
    this.clear();
    return answer;
  }
}

/** A filter in words, for the question before it is applied. */
export function inWords(filter) {
  const terms = Object.entries(filter).map(([name, value]) => `${name === "q" ? "the text" : name} “${value}”`);
  return terms.length ? `with ${terms.join(" and ")}` : "in every queue";
}
