// Time charts in SVG, which the pointer and the arrow keys can read.

import { fill, html, svg } from "./dom.js";
import { clock, sum } from "./format.js";

const height = 210;
const margin = { top: 10, right: 4, bottom: 24, left: 52 };

/** @typedef {{label: string, tone: string}} Line */
/** @typedef {{time: number, values: number[]}} Sample with a value for each line */
/** @typedef {{samples: Sample[], from: number, to: number, step: number}} Plot with times in milliseconds */

/** Rounds up to a number whose quarters are round too. @param {number} n */
function ceiling(n) {
  const unit = 10 ** Math.floor(Math.log10(n));
  return unit * [1, 1.2, 1.6, 2, 4, 6, 8, 10].find((factor) => factor * unit >= n);
}

/** Splits samples where some are missing, so that no line spans a gap. @param {Plot} plot */
function runs({ samples, step }) {
  const found = [];
  samples.forEach((sample, i) => {
    if (i === 0 || sample.time - samples[i - 1].time > 3 * step) found.push([]);
    found.at(-1).push(sample);
  });
  return found;
}

/** Picks round times for the axis. @param {Plot} plot @param {number} most */
function ticks({ from, to }, most) {
  const every = 1000 * ([15, 30, 60, 120, 300, 600, 1800, 10800, 21600].find((s) => (to - from) / s / 1000 <= most) ?? 43200);
  const times = [];
  for (let time = Math.ceil(from / every) * every; time <= to; time += every) times.push(time);
  return times.map((time) => ({ time, label: clock(time, every < 60000) }));
}

export class Chart {
  /** @type {Plot} */
  #plot = { samples: [], from: 0, to: 1, step: 1 };
  /** @type {number | null} the time that is being read */
  #cursor = null;
  #options;

  /** @param {{label: string, lines: Line[], stacked: boolean, format: (n: number) => string, empty: string}} options */
  constructor(options) {
    this.#options = options;
    this.legend = html("ul", { class: "legend" }, options.lines.map((line) => html("li", { class: line.tone }, line.label)));
    this.element = html("div", {
      class: "chart", tabindex: 0, role: "group", "aria-label": `${options.label}. The arrow keys read its values.`,
      onpointermove: (event) => this.#point(event),
      onkeydown: (event) => this.#step(event),
      onpointerleave: () => this.#read(null),
      onblur: () => this.#read(null),
    });
    new ResizeObserver(() => this.#draw()).observe(this.element);
  }

  /** @param {Plot} plot */
  show(plot) {
    this.#plot = plot;
    this.#draw();
  }

  #read(time) {
    this.#cursor = time;
    this.#draw();
  }

  #point(event) {
    const { from, to } = this.#plot;
    const box = this.element.getBoundingClientRect();
    this.#read(from + ((event.clientX - box.left - margin.left) / (box.width - margin.left - margin.right)) * (to - from));
  }

  #step(event) {
    const { samples } = this.#plot;
    const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!move) return;
    event.preventDefault();
    const next = this.#cursor === null ? samples.at(-1) : samples[samples.indexOf(this.#nearest()) + move];
    if (next) this.#read(next.time);
  }

  #nearest() {
    const distance = (sample) => Math.abs(sample.time - this.#cursor);
    return this.#plot.samples.reduce((best, sample) => (best && distance(best) <= distance(sample) ? best : sample), null);
  }

  /** The top of a line at a sample; line -1 is the floor of a stack. */
  #level(sample, line) {
    return this.#options.stacked ? sum(sample.values.slice(0, line + 1)) : sample.values[line];
  }

  #draw() {
    const { lines, label, empty } = this.#options;
    const { samples, from, to } = this.#plot;
    const width = this.element.clientWidth;
    if (width === 0) return;
    const peak = Math.max(0, ...samples.flatMap((sample) => lines.map((_, i) => this.#level(sample, i))));
    const top = ceiling(peak || 4);
    const x = (time) => margin.left + ((time - from) / (to - from)) * (width - margin.left - margin.right);
    const y = (value) => margin.top + (1 - value / top) * (height - margin.top - margin.bottom);
    const read = this.#cursor !== null && this.#nearest();
    const picture = svg("svg", { width, height, role: "img", "aria-label": label },
      this.#axes(x, y, top, width),
      peak > 0 ? runs(this.#plot).map((run) => this.#shapes(run, x, y)) : svg("text", { x: x((from + to) / 2), y: y(top * 0.6), class: "middle" }, empty),
      read && svg("line", { class: "cursor", x1: x(read.time), x2: x(read.time), y1: y(0), y2: y(top) }));
    fill(this.element, picture, read && this.#readout(read, x(read.time) > width / 2));
  }

  #axes(x, y, top, width) {
    const rows = [0, 1, 2, 3, 4].map((quarter) => (top * quarter) / 4).map((value) => [
      svg("line", { class: "rule", x1: margin.left, x2: width - margin.right, y1: y(value), y2: y(value) }),
      svg("text", { class: "end", x: margin.left - 8, y: y(value) + 4 }, this.#options.format(value)),
    ]);
    const times = ticks(this.#plot, width / 90).filter(({ time }) => x(time) < width - 24);
    return [rows, times.map(({ time, label }) => svg("text", { class: "middle", x: x(time), y: height - 5 }, label))];
  }

  #shapes(run, x, y) {
    const edge = (line) => run.map((sample) => `${x(sample.time).toFixed(1)},${y(this.#level(sample, line)).toFixed(1)}`);
    return this.#options.lines.map(({ tone }, i) =>
      this.#options.stacked
        ? svg("polygon", { class: `area ${tone}`, points: [...edge(i), ...edge(i - 1).reverse()].join(" ") })
        : svg("path", { class: `line ${tone}`, d: `M${edge(i).join(" ")}h0` }), // h0 makes a lone sample a dot
    );
  }

  #readout(sample, atLeft) {
    const { lines, format } = this.#options;
    return html("div", { class: `readout ${atLeft ? "left" : "right"}`, role: "status" }, html("b", {}, clock(sample.time)),
      html("ul", { class: "legend" }, lines.map((line, i) => html("li", { class: line.tone }, line.label, html("b", {}, format(sample.values[i]))))));
  }
}
