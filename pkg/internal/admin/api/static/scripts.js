// The view that edits and tries Lua scripts.

import { call, segment, send } from "./api.js";
import { badge, button, card, field, fill, form, hint, html, input, outcome, picker, recordTable } from "./dom.js";

const example = `if qtype ~= dns.TYPE.A then return nil end
return { dns.a_record(qname, "192.0.2.1", 60) }
`;

/** @type {import("./app.js").View} */
export async function scripts(root, signal, params) {
  const list = html("div");
  async function relist(chosen) {
    const all = await call("GET", "scripts", { signal });
    fill(list, picker("scripts", chosen, all.map((s) => ({ name: s.subdomain, note: s.active ? "active" : "not active" }))));
    return all.find((s) => s.subdomain === chosen);
  }
  const script = await relist(params.get("name"));
  const source = input("source", { rows: 16, wrap: "off", readonly: Boolean(script?.file) }, "textarea");
  source.value = script ? await (await send("GET", pathOf(script.subdomain), { signal })).text() : example;
  fill(root, html("div", { class: "title" }, html("h1", {}, "Scripts")),
    html("div", { class: "split" },
      card("Lua scripts", html("a", { href: "#scripts" }, "New script"), list),
      html("div", { class: "stack" }, editor(script, source, relist), tester(source, script?.subdomain ?? ""))));
}

const pathOf = (subdomain) => `scripts/${segment(subdomain)}`;

function editor(script, source, relist) {
  if (script?.file) return card(script.subdomain, badge("from the config; change it there", ""), field(script.file, source));
  let editing = script?.subdomain;
  async function save({ subdomain }) {
    const name = subdomain.trim().toLowerCase().replace(/\.?$/, ".");
    if (name !== editing && (await relist(name)) && !confirm(`Replace the script for ${name}?`)) return;
    const saved = await call("PUT", pathOf(name), { text: source.value });
    editing = saved.subdomain;
    history.replaceState(null, "", `#scripts?${new URLSearchParams({ name: editing })}`);
    await relist(editing);
    return saved.active ? "Saved, and in force." : "Saved. It answers once scripting.enabled is true and scripting.subdomains lists it.";
  }
  const result = outcome();
  const remove = () => confirm(`Delete the script for ${script.subdomain}?`) && result.of(async () => {
    await call("DELETE", pathOf(script.subdomain));
    location.hash = "scripts";
  });
  const subdomain = input("subdomain", { required: true, placeholder: "dyn.example.com", value: script?.subdomain ?? "", readonly: Boolean(script) });
  return card(script?.subdomain ?? "New script", script && button("Delete script", remove, { class: "danger" }), result.element,
    form("script", "Save script", save, field("Subdomain", subdomain), field("Source", source)));
}

function tester(source, subdomain) {
  const records = html("div", { id: "script-result" });
  async function run(query) {
    fill(records);
    const result = await call("POST", "script-test", { query, text: source.value });
    if (!result.answered) return "It returned nil, so the next route would answer.";
    if (result.records.length === 0) return "It answered with no records.";
    fill(records, recordTable(result.records));
  }
  return card("Try it", null,
    form("script-test", "Run", run, field("Name", input("name", { required: true, value: subdomain })), field("Type", input("type", { class: "narrow", value: "A" }))),
    records, hint("This runs the text above, and stores nothing."));
}
