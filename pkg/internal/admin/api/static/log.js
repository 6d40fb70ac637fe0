// The view that follows the query log.

import { repeat, stream } from "./api.js";
import { badge, button, card, field, fill, hint, html, input, mono, outcome, table, traceLink } from "./dom.js";
import { clock, millis, whole } from "./format.js";

const kept = 2000;
const shown = 100;
const perBatch = 200;

/** @type {import("./app.js").View} */
export function log(root, signal) {
  let [entries, skipped, paused, changed] = [[], 0, false, false];
  const [rows, state, trouble] = [html("div", { id: "entries" }), badge("connecting", "upstream"), outcome()];
  const gaps = hint();
  const filter = input("filter", { type: "search", placeholder: "Name, client, view, tag or result", oninput: draw });
  const pause = button("Pause", () => {
    paused = !paused;
    pause.textContent = paused ? "Resume" : "Pause";
  });

  function draw() {
    const words = filter.value.toLowerCase().split(/\s+/);
    const found = entries.filter((entry) => words.every((word) => entry.text.includes(word))).slice(0, shown);
    fill(rows, found.length > 0 ? table(["Time", "Name", "Type", "Source", "Result", "Client", "#Took"], found.map(cells)) : hint("Waiting for queries."));
    gaps.textContent = skipped > 0 ? `${whole(skipped)} entries came too fast to be shown; shortstop tail takes more.` : "";
    changed = false;
  }

  async function follow() {
    // While anybody follows the log, every kernel hit is reported; a hidden tab is not worth that.
    const hidden = new AbortController();
    document.addEventListener("visibilitychange", () => hidden.abort(), { signal: hidden.signal });
    try {
      for await (const batch of stream("log", { query: { limit: perBatch }, signal: AbortSignal.any([signal, hidden.signal]) })) {
        setState("live", "good");
        trouble.element.textContent = "";
        if (paused) continue;
        entries = [...batch.entries.reverse().map(searchable), ...entries].slice(0, kept);
        skipped += batch.skipped;
        changed ||= batch.entries.length > 0;
      }
    } catch (error) {
      if (!hidden.signal.aborted) throw error;
    } finally {
      hidden.abort();
      setState("reconnecting", "upstream");
    }
  }

  function setState(text, tone) {
    Object.assign(state, { textContent: text, className: `badge ${tone}` });
  }

  fill(root, html("div", { class: "title" }, html("h1", {}, "Live log"), state), trouble.element,
    card("Answers, newest first", null, html("div", { class: "controls" }, field("Filter", filter), pause), gaps, rows));
  draw();
  repeat(signal, 1000, () => trouble.of(follow));
  repeat(signal, 300, async () => changed && !rows.querySelector(":focus-visible") && draw());
}

const searchable = (e) => ({ ...e, text: [e.name, e.type, e.tag, e.source, e.result, e.client, e.client_name, e.view, ...(e.answers ?? [])].join(" ").toLowerCase() });

const cells = (e) => [
  clock(e.time),
  e.name ? traceLink(e.name, e.type) : "–",
  e.type,
  badge(e.tag, ["BLOCK", "FAIL", "REJECT"].includes(e.tag) ? "bad" : e.source),
  [mono(e.result === "NOERROR" && e.answers ? e.answers.join(", ") : e.result), e.cause && html("small", {}, e.cause)],
  [mono(e.client), e.client_name && html("small", {}, e.client_name), e.view && html("small", {}, `view ${e.view}`)],
  e.duration_ms > 0 ? millis(e.duration_ms) : "",
];
