// Charts, by Plotly. It reads markup in labels, so no text of a user's is ever given to it.

import { empty, h } from "./parts.js";

const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
const SIZES = { minexponent: 4, separatethousands: true, exponentformat: "B" };

let loading;

/** It is large, so the figures and tables do not wait for it. */
function library() {
  return (loading ??= new Promise((resolve, reject) => {
    const script = h("script", { src: "console/plotly.min.js", load: () => resolve(window.Plotly) });
    script.addEventListener("error", () => {
      loading = undefined;
      script.remove();
      reject();
    });
    document.head.append(script);
  }));
}

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export const line = (name, x, y, tint, more = {}) => ({
  name,
  x,
  y,
  mode: y.filter((each) => each != null).length > 1 ? "lines" : "markers",
  line: { color: colour(tint), width: 2, dash: more.dashed ? "dot" : "solid" },
  ...(more.filled && { fill: "tozeroy", fillcolor: `${colour(tint)}22` }),
});

export const point = (name, x, y) => ({
  name,
  x: [x],
  y: [y],
  mode: "markers",
  cliponaxis: false,
  marker: { color: colour("second"), size: 12, line: { color: colour("card"), width: 2 } },
});

function layout(traces, across, { shares, counted }) {
  const rules = { gridcolor: colour("rule"), zerolinecolor: colour("rule") };
  const axis = { ...rules, type: "linear", fixedrange: true, automargin: true, ticklabelstandoff: 5 };
  const money = { ...SIZES, hoverformat: ",.2f" };
  return {
    font: { family: getComputedStyle(document.body).fontFamily, color: colour("soft"), size: 12 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    margin: { l: 10, r: 14, t: 28, b: 10 },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("rule"), font: { color: colour("ink") } },
    xaxis: {
      ...axis,
      ...money,
      ...(counted && { hoverformat: ",d", dtick: traces[0].x.at(-1) < 6 ? 1 : undefined }),
      showgrid: false,
      title: { text: across },
    },
    yaxis: { ...axis, ...(shares ? { tickformat: ".0%" } : money), rangemode: "tozero" },
  };
}

export class Chart {
  #drawn = "";

  /** The `label` says what it shows, to those who cannot see it. */
  constructor(label) {
    this.node = h("div", { class: "chart", role: "img", "aria-label": label });
  }

  async draw(traces, across, options = {}) {
    const figure = [traces, layout(traces, across, options)];
    const Plotly = await library().catch(() => null);
    if (!Plotly) return this.node.replaceChildren(empty("The chart could not be loaded."));
    const text = JSON.stringify(figure);
    if (!this.node.isConnected || this.node.hidden || text === this.#drawn) return;
    if (!this.#drawn) this.node.replaceChildren();
    this.#drawn = text;
    await Plotly.react(this.node, ...figure, CONFIG);
  }
}

/** Plotly listens to the window until it is told that a chart has gone. */
export function discard(page) {
  for (const node of page.querySelectorAll(".js-plotly-plot")) window.Plotly.purge(node);
}
