// The view that edits local zones and their records.

import { call, segment, send } from "./api.js";
import { badge, button, card, field, fill, form, hint, html, input, outcome, picker, recordTable } from "./dom.js";
import { counted, whole } from "./format.js";

const shown = 200;

/** @type {import("./app.js").View} */
export async function zones(root, signal, params) {
  const list = html("div");
  let chosen = params.get("name");
  async function relist() {
    const all = await call("GET", "zones", { signal });
    chosen ??= all[0]?.name;
    fill(list, picker("zones", chosen, all.map((zone) => ({ name: zone.name, note: counted(zone.records, "record") }))));
    return all.find((zone) => zone.name === chosen);
  }
  const [zone, override] = await Promise.all([relist(), call("GET", "local-records-override", { signal })]);
  const main = zone ? await editor(zone, relist, signal) : card("Records", null, hint("Choose a zone, or add one."));
  fill(root, html("div", { class: "title" }, html("h1", {}, "Zones")),
    html("div", { class: "split" }, html("div", { class: "stack" }, card("Local zones", null, list, newZone()), overrideCard(override)), main));
}

function newZone() {
  async function submit({ name, missing }) {
    const zone = await call("POST", "zones", { json: { name: name.trim(), missing } });
    location.hash = `zones?${new URLSearchParams({ name: zone.name })}`;
  }
  const missing = html("select", { name: "missing" }, ["nxdomain", "nodata"].map((value) => html("option", { value }, value.toUpperCase())));
  return form("add-zone", "Add zone", submit, field("New zone", input("name", { required: true, placeholder: "corp.example" })), field("Missing names get", missing));
}

function overrideCard({ enabled, note }) {
  const result = outcome();
  const onchange = () => result.of(async () => {
    const wanted = toggle.checked;
    toggle.checked = !wanted; // until the daemon has agreed
    toggle.checked = (await call("PUT", "local-records-override", { json: { enabled: wanted } })).enabled;
    return `Switched ${toggle.checked ? "on" : "off"}.`;
  });
  const toggle = html("input", { id: "override", type: "checkbox", role: "switch", checked: enabled, onchange });
  return card("Local records override", null,
    html("label", { class: "check" }, toggle, "Records for names outside their zone answer too"), hint(note), result.element);
}

async function editor(zone, relist, signal) {
  const path = `zones/${segment(zone.name)}`;
  const [rows, result] = [html("div", { id: "records" }), outcome()];
  const filter = input("filter", { type: "search", oninput: draw });
  let records = await call("GET", `${path}/records`, { signal });

  function draw() {
    const found = records.filter((r) => `${r.name} ${r.type} ${r.data}`.toLowerCase().includes(filter.value.toLowerCase()));
    fill(rows, found.length > 0 ? recordTable(found.slice(0, shown), !zone.configured && deleteButton) : hint("No records."),
      found.length > shown && hint(`and ${whole(found.length - shown)} more; narrow them with the filter`));
  }
  async function reload() {
    [records] = await Promise.all([call("GET", `${path}/records`), relist()]);
    draw();
    zoneFile.reset();
  }
  function deleteButton({ name, type, data }) {
    return button("Delete", () => result.of(async () => {
      await call("DELETE", `${path}/records`, { query: { name, type, data } });
      await reload();
      return `Deleted ${name} ${type} ${data}`;
    }), { class: "danger quiet", "aria-label": `Delete ${name} ${type} ${data}` });
  }
  async function add({ record }, element) {
    await call("POST", `${path}/records`, { json: { records: [record] } });
    element.reset();
    await reload();
    return "Added.";
  }
  const remove = () => confirm(`Delete ${zone.name} with ${counted(records.length, "record")}?`) && result.of(async () => {
    await call("DELETE", path);
    location.hash = `zones?${new URLSearchParams({ deleted: zone.name })}`; // never the present address, so the view is drawn anew
  });
  const zoneFile = fileEditor(path, reload);
  const search = html("div", { class: "controls" }, field("Filter", filter));

  draw();
  if (zone.configured) return card(zone.name, badge("from the config; change it there", ""), search, rows);
  return card(zone.name, button("Delete zone", remove, { class: "danger" }),
    form("add-record", "Add record", add, field("New record", input("record", { required: true, placeholder: "www 300 A 192.0.2.1" }))),
    search, rows, result.element, zoneFile.element);
}

/** The whole zone as text, which is read each time that it is opened. */
function fileEditor(path, onSaved) {
  const [text, loading] = [input("text", { rows: 14, wrap: "off" }, "textarea"), outcome()];
  let saving = false;
  async function save() {
    const zone = await call("PUT", path, { text: text.value, query: { filename: "zone file" } });
    saving = true;
    await onSaved().finally(() => (saving = false));
    return `Saved ${counted(zone.records, "record")}.`;
  }
  const load = () => loading.of(async () => {
    text.value = await (await send("GET", path)).text();
  });
  const element = html("details", { ontoggle: () => element.open && load() },
    html("summary", {}, "Edit as a zone file"), loading.element, form("zone-file", "Save zone", save, field("Zone file", text)));
  // After a change elsewhere the text is old, and saving it would undo that change.
  return { element, reset: () => (element.open &&= saving) };
}
