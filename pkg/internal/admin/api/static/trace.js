// The view that explains one answer, and flushes names.

import { call } from "./api.js";
import { badge, button, card, field, fill, form, hint, html, input, outcome, recordTable } from "./dom.js";
import { counted, millis } from "./format.js";

const stepTones = { route: "local", cache: "cache", ask: "upstream", dnssec: "kernel" };
const verdictTones = { NOERROR: "good", NXDOMAIN: "upstream", secure: "good", insecure: "", indeterminate: "" };

/** @type {import("./app.js").View} */
export function trace(root, _signal, params) {
  const result = html("div", { id: "answer", class: "stack" });
  async function submit({ name, type }) {
    fill(result);
    fill(result, explain(await call("POST", "query", { json: { name: name.trim(), type: type.trim(), trace: true } })));
  }
  const question = form("trace", "Trace", submit,
    field("Name", input("name", { required: true, placeholder: "www.example.com", value: params.get("name") ?? "" })),
    field("Type", input("type", { class: "narrow", value: params.get("type") ?? "A" })));
  fill(root, html("div", { class: "title" }, html("h1", {}, "Trace")),
    html("div", { class: "split aside-last" },
      html("div", { class: "stack" }, card("Trace a name", null, question, hint("The cache is used, as for a client. To see every server asked, flush the name first.")), result),
      flushCard()));
  if (params.has("name")) question.requestSubmit();
}

function explain(answer) {
  const verdict = (text, label = "") => badge(label + text, verdictTones[text] ?? "bad");
  const records = [...answer.answer, ...answer.authority];
  const summary = html("span", { class: "badges" }, verdict(answer.rcode), verdict(answer.dnssec, "DNSSEC "), badge(millis(answer.ms), ""));
  return [
    card(`${answer.name} ${answer.type}`, summary,
      answer.cause && html("p", { class: "outcome bad" }, `${answer.cause.name}: ${answer.cause.text}`),
      records.length > 0 ? recordTable(records) : hint("No records.")),
    answer.trace && card("Steps", null, html("ol", { class: "steps" }, answer.trace.map(step))),
  ];
}

function step({ kind, depth, text, ms }) {
  const item = html("li", {}, badge(kind, stepTones[kind] ?? ""), html("span", { class: "mono" }, text), ms > 0 && html("small", {}, millis(ms)));
  item.style.setProperty("--depth", depth);
  return item;
}

async function flush(name, subtree) {
  const { count } = await call("POST", "cache/flush", { json: { name, subtree } });
  return `Flushed ${counted(count, "entry", "entries")}.`;
}

function flushCard() {
  const all = outcome();
  const flushAll = () => confirm("Flush the whole cache? Every name will have to be resolved again.") && all.of(() => flush(".", true));
  return card("Flush the cache", button("Flush all", flushAll, { class: "danger" }), all.element,
    form("flush", "Flush", ({ name, subtree }) => flush(name.trim(), Boolean(subtree)),
      field("Name", input("name", { required: true, placeholder: "example.com" })),
      html("label", { class: "check" }, input("subtree", { type: "checkbox" }), "and all names below it")),
    hint("The kernel's copies go too."));
}
