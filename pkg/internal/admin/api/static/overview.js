// The view of what the resolver is doing.

import { call, repeat } from "./api.js";
import { Chart } from "./chart.js";
import { badge, button, card, fill, hint, html, mono, outcome, traceLink } from "./dom.js";
import { compact, counted, mebibytes, millis, percent, since, sum, whole } from "./format.js";

const sources = ["kernel", "cache", "upstream", "local", "dropped"];
const quantiles = ["p99", "p90", "p50"];
const spans = { "1 min": 60, "10 min": 600, "1 h": 3600, "24 h": 86400 };
const rowsShown = 5;

/** @type {import("./app.js").View} */
export function overview(root, signal) {
  let span = spans["1 min"];
  const queries = new Chart({
    label: "Queries a second, by source", stacked: true, format: compact, empty: "No queries in this period",
    lines: sources.map((source) => ({ label: source, tone: source })),
  });
  const latency = new Chart({
    label: "Latency of misses", stacked: false, format: millis, empty: "No query had to wait",
    lines: quantiles.map((quantile) => ({ label: quantile, tone: quantile })),
  });
  const [about, tiles, trouble] = [hint(), html("div", { class: "tiles" }), outcome()];
  const bodies = panels.map(() => html("div"));

  const refresh = () => trouble.of(async () => {
    const seconds = span;
    const [status, stats, series] = await Promise.all([
      call("GET", "status", { signal }),
      call("GET", "stats", { query: { limit: rowsShown }, signal }),
      call("GET", "stats/series", { query: { seconds }, signal }),
    ]);
    if (seconds !== span) return;
    const [rates, times] = plots(series, seconds);
    queries.show(rates);
    latency.show(times);
    about.textContent = `${status.listen.join(", ")} · up ${since(status.started)} · ${status.version}`;
    fill(tiles, headline(rates, status));
    panels.forEach(([, render], i) => update(bodies[i], render(status, stats)));
  });

  const choices = Object.entries(spans).map(([label, seconds]) => button(label, (event) => {
    span = seconds;
    for (const choice of choices) choice.ariaPressed = String(choice === event.target);
    refresh();
  }, { "aria-pressed": String(seconds === span) }));
  fill(root,
    html("div", { class: "title" }, html("h1", {}, "Overview"), about, html("div", { class: "choices", role: "group", "aria-label": "Period" }, choices)),
    trouble.element, tiles,
    html("div", { class: "charts" }, card("Queries a second", queries.legend, queries.element), card("Latency of misses", latency.legend, latency.element)),
    html("div", { class: "panels" }, panels.map(([title], i) => card(title, null, bodies[i]))));
  repeat(signal, 1000, refresh);
}

/** Leaves a panel alone while the keyboard is in it, or if nothing has changed, so that a selection stays. */
function update(body, content) {
  const next = html("div", {}, content);
  if (!body.querySelector(":focus-visible") && !next.isEqualNode(body)) fill(body, [...next.childNodes]);
}

/** @returns {import("./chart.js").Plot[]} the rates and the latencies */
function plots({ points, step_seconds: step }, seconds) {
  if (step > 1) points = points.slice(0, -1); // the last minute is not over
  // A starved daemon misses a step, whose queries are then in the next point. A longer gap is downtime.
  const lengths = new Map(points.map((p, i) => [p, (Date.parse(p.time) - Date.parse(points[i - 1]?.time)) / 1000]));
  const length = (p) => (step === 1 && lengths.get(p) <= 3 ? lengths.get(p) : step);
  const to = points.length > 0 ? Date.parse(points.at(-1).time) : Date.now();
  const from = to - (seconds - 2 * step) * 1000;
  const plot = (values, kept = points) => ({
    from, to, step: step * 1000,
    samples: kept.map((p) => ({ time: Date.parse(p.time), values: values(p) })).filter(({ time }) => time >= from),
  });
  return [
    plot((p) => sources.map((source) => p[source] / length(p))),
    plot((p) => quantiles.map((quantile) => p[`${quantile}_ms`]), points.filter((p) => p.p99_ms > 0)),
  ];
}

function headline({ samples }, { cache, xdp, limited_clients: limited }) {
  const [kernel, cached, upstream, local, dropped] = sources.map((_, i) => sum(samples.map(({ values }) => values[i])));
  const answered = kernel + cached + upstream + local;
  const mean = (total) => compact(total / Math.max(samples.length, 1));
  const peak = Math.max(0, ...samples.map(({ values }) => sum(values.slice(0, -1))));
  const tile = (label, value, note, tone = "") =>
    html("div", { class: `card tile ${tone}` }, html("span", {}, label), html("strong", {}, value), html("small", {}, note));
  return [
    tile("Answers/s", mean(answered), `peak ${compact(peak)}`),
    tile("From the kernel", percent(kernel, answered), xdp.active ? `${counted(xdp.entries, "answer")} held` : "XDP is not attached", "kernel"),
    tile("From any cache", percent(kernel + cached, answered), `${mebibytes(cache.bytes)} of ${mebibytes(cache.size)}`, "cache"),
    tile("Dropped/s", mean(dropped), `${counted(limited.length, "client")} limited now`, "dropped"),
  ];
}

const withName = (client, name) => (name ? `${client} (${name})` : client);

/** A ranking, with a bar for each row that is split by source. */
function ranking(rows, label, empty) {
  const most = Math.max(...rows.map((row) => row.queries));
  const part = (row, source) => {
    const element = html("i", { class: source });
    element.style.width = `${(100 * row[source]) / most}%`;
    return element;
  };
  const item = (row) => html("li", {}, label(withName(row.key, row.name)), html("span", {}, whole(row.queries)),
    html("div", { class: "bar" }, sources.filter((source) => row[source] > 0).map((source) => part(row, source))));
  return rows.length > 0 ? html("ol", { class: "ranking" }, rows.map(item)) : hint(empty);
}

/** @param {[name: any, value: any, note?: string][]} items */
function facts(items, empty) {
  const item = ([name, value, note]) => html("li", {}, mono(name), html("span", {}, value), note && html("small", {}, note));
  return items.length > 0 ? html("ul", { class: "facts" }, items.map(item)) : hint(empty);
}

function limitedClients({ limited_clients: all }) {
  const shown = all.slice(0, rowsShown).map(({ prefix, name, drops }) => [withName(prefix, name), badge(`${whole(drops)} dropped`, "dropped")]);
  return [facts(shown, "Nobody is over their rate."), all.length > rowsShown && hint(`and ${whole(all.length - rowsShown)} more`)];
}

function upstreams({ upstreams: configured, fleet }, stats) {
  const health = (u) => [u.address ?? u.server, badge(u.state, u.state === "healthy" ? "good" : "bad"),
    `${u.group}\n${u.rtt_ms > 0 ? millis(u.rtt_ms) : "not timed"} · ${whole(u.failures)} of ${whole(u.queries)} failed`];
  const others = stats.upstreams.filter((row) => row.upstream > 0 && !configured.some((u) => u.address === row.key));
  const seen = (row) => [row.key, millis(row.upstream_us / row.upstream / 1000), `gave ${counted(row.queries, "answer")}`];
  const shared = fleet ? [["shared cache", fleet.connected ? badge("connected", "good") : badge("not connected", "bad"), counted(fleet.hits, "hit")]] : [];
  return facts([...configured.map(health), ...shared, ...others.slice(0, Math.max(0, 3 - configured.length)).map(seen)], "No server has been asked yet.");
}

function devices({ xdp }) {
  const tones = { native: "good", generic: "upstream", userspace: "bad" };
  const device = (d) => [d.name, badge(d.mode, tones[d.mode]), [d.reason, ...(d.warnings ?? [])].filter(Boolean).join("; ")];
  return [
    facts(xdp.interfaces.map(device), `Userspace only: ${xdp.reason}`),
    xdp.active && hint(`${counted(xdp.hits, "hit")} · ${whole(xdp.misses)} passed up`),
  ];
}

function blockLists({ block_lists: lists }) {
  const note = (l) => [l.refreshed ? `read ${since(l.refreshed)} ago` : "not loaded yet", l.skipped > 0 && `${counted(l.skipped, "line")} skipped`, l.error];
  const name = ({ source }) => html("span", { title: source }, source.startsWith("/") ? source.split("/").at(-1) : source);
  const list = (l) => [name(l), badge(counted(l.rules, l.rpz ? "RPZ rule" : "rule"), l.error ? "bad" : "local"), note(l).filter(Boolean).join(" · ")];
  return facts(lists.map(list), "None is configured.");
}

/** @type {[title: string, render: (status: any, stats: any) => import("./dom.js").Child][]} */
const panels = [
  ["Top names", (_, stats) => ranking(stats.names, traceLink, "No queries yet.")],
  ["Top zones", (_, stats) => ranking(stats.zones, mono, "No queries yet.")],
  ["Top clients", (_, stats) => [ranking(stats.clients, mono, "No queries yet."), stats.views && [hint("By view"), ranking(stats.views, mono)]].flat()],
  ["Upstreams", upstreams],
  ["XDP", devices],
  ["Being limited", limitedClients],
  ["Block lists", blockLists],
];
