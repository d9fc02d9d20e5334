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

// A trace is a function, since its colours must be looked up again when the theme changes.

export const line =
  (name, x, y, tint, { dashed, filled, stepped } = {}) =>
  () => ({
    name,
    x,
    y,
    mode: y.filter((each) => each != null).length > 1 ? "lines" : "markers",
    line: { color: colour(tint), width: 2, dash: dashed ? "dot" : "solid", shape: stepped ? "hv" : "linear" },
    ...(filled && { fill: "tozeroy", fillcolor: `${colour(tint)}22` }),
  });

export const point = (name, x, y) => () => ({
  name,
  x: [x],
  y: [y],
  mode: "markers",
  cliponaxis: false,
  marker: { color: colour("second"), size: 12, line: { color: colour("card"), width: 2 } },
});

/** Seconds since 1970, as Plotly takes them. It knows no zones, so they are UTC. */
export const asDate = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 19).replace("T", " ");

function layout(traces, across, { shares, counted, dated }) {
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
    dragmode: false, // or a swipe would not scroll the page
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("rule"), font: { color: colour("ink") } },
    xaxis: {
      ...axis,
      ...(dated ? { type: "date", hoverformat: "%e %b %Y, %H:%M UTC" } : money),
      ...(counted && { hoverformat: ",d", dtick: traces[0].x.at(-1) < 6 ? 1 : undefined }),
      showgrid: false,
      title: { text: across },
    },
    yaxis: { ...axis, ...(shares ? { tickformat: ".0%" } : money), rangemode: "tozero" },
  };
}

export class Chart {
  #drawn = "";
  #given = null;

  /** The `label` says what it shows, to those who cannot see it. */
  constructor(label) {
    this.node = h("div", { class: "chart", role: "img", "aria-label": label });
    this.node.addEventListener("theme", () => this.#given && this.draw(...this.#given));
  }

  async draw(traces, across, options = {}) {
    this.#given = [traces, across, options];
    const Plotly = await library().catch(() => null);
    if (!Plotly) return this.node.replaceChildren(empty("The chart could not be loaded."));
    const coloured = traces.map((trace) => trace());
    const figure = [coloured, layout(coloured, across, options)];
    const text = JSON.stringify(figure);
    if (!this.node.isConnected || this.node.hidden || text === this.#drawn) return;
    if (!this.#drawn) this.node.replaceChildren();
    this.#drawn = text;
    await Plotly.react(this.node, ...figure, CONFIG);
  }
}

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  for (const node of document.querySelectorAll(".chart")) node.dispatchEvent(new Event("theme"));
});

/** Plotly listens to the window until it is told that a chart has gone. */
export function discard(page) {
  for (const node of page.querySelectorAll(".js-plotly-plot")) window.Plotly.purge(node);
}
