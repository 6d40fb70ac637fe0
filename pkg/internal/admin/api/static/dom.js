// The parts that views are made of. Names and records are attackers' text, so a
// string only ever becomes a text node; the page's CSP forbids parsing one as HTML.

/** @typedef {Node | string | false | null | undefined | Child[]} Child */
/** @typedef {Record<string, string | number | boolean | Function>} Attributes */

/** Replaces an element's children. @param {Element} element @param {...Child} children */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return element;
}

/** @param {Element} element @param {Attributes} attributes @param {Child[]} children */
function build(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(key.slice("on".length), value);
    else if (value !== false) element.setAttribute(key, value === true ? "" : value);
  }
  return fill(element, children);
}

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => any} */
export const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

/** @type {typeof html} */
export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {string} title @param {Child} aside @param {...Child} content */
export const card = (title, aside, ...content) =>
  html("section", { class: "card" }, html("header", {}, html("h2", {}, title), aside), content);

/** @param {string} text @param {string} tone a class that sets --tone */
export const badge = (text, tone) => html("span", { class: `badge ${tone}` }, text);

/** @param {...Child} content */
export const hint = (...content) => html("p", { class: "hint" }, content);

/** @param {...Child} content */
export const mono = (...content) => html("span", { class: "mono" }, content);

/** @param {string} label @param {Element} control */
export const field = (label, control) => html("label", { class: "field" }, html("span", {}, label), control);

/** @param {string} name @param {Attributes} [more] @param {string} [tag] */
export const input = (name, more = {}, tag = "input") =>
  html(tag, { name, spellcheck: "false", autocapitalize: "none", autocomplete: "off", ...more });

/** @param {string} label @param {() => unknown} onclick @param {Attributes} [more] */
export const button = (label, onclick, more = {}) => html("button", { type: "button", onclick, ...more }, label);

/** @param {string} name @param {string} [type] */
export const traceLink = (name, type = "A") =>
  html("a", { class: "mono", href: `#trace?${new URLSearchParams({ name, type })}`, title: name }, name);

/**
 * @param {string[]} titles of the columns; "#" before one sets it to the right
 * @param {Child[][]} rows
 */
export function table(titles, rows) {
  const align = (i) => ({ class: titles[i].startsWith("#") && "number" });
  const head = titles.map((title, i) => html("th", { scope: "col", ...align(i) }, title.replace("#", "")));
  const body = rows.map((cells) => html("tr", {}, cells.map((cell, i) => html("td", align(i), cell))));
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, body)));
}

/**
 * @param {{name: string, ttl: number, type: string, data: string}[]} records
 * @param {(record: any) => Child} [action] fills a last column
 */
export const recordTable = (records, action) =>
  table(
    ["Name", "#TTL", "Type", "Data", ...(action ? ["#Action"] : [])],
    records.map((r) => [mono(r.name), String(r.ttl), r.type, mono(r.data), ...(action ? [action(r)] : [])]),
  );

/** Makes a line that tells what came of an action: the text that it returns, or its error. */
export function outcome() {
  const element = html("p", { class: "outcome", role: "status" });
  /** @param {() => Promise<string | void>} action */
  async function of(action) {
    const [text, failed] = await action().then((text) => [text ?? "", false], (error) => [error.message, true]);
    element.classList.toggle("bad", failed);
    if (element.textContent !== text) element.textContent = text; // or a screen reader would repeat it
  }
  return { element, of };
}

/**
 * Makes a form that shows its outcome, and keeps its input after an error.
 * @param {string} id
 * @param {string} label of its button
 * @param {(values: Record<string, string>, form: HTMLFormElement) => Promise<string | void>} submit
 * @param {...Child} controls
 */
export function form(id, label, submit, ...controls) {
  const result = outcome();
  async function onsubmit(event) {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    await result.of(() => submit(Object.fromEntries(new FormData(element)), element));
    element.ariaBusy = null;
  }
  const element = html("form", { id, onsubmit }, controls, html("button", { class: "primary" }, label), result.element);
  return element;
}

/**
 * Makes the list at the side of an editor.
 * @param {string} view
 * @param {string | null} chosen
 * @param {{name: string, note: string}[]} items
 */
export function picker(view, chosen, items) {
  const link = ({ name, note }) =>
    html("a", { href: `#${view}?${new URLSearchParams({ name })}`, "aria-current": name === chosen && "true" }, mono(name), html("small", {}, note));
  return items.length > 0 ? html("div", { class: "picker" }, items.map(link)) : hint(`There are no ${view} yet.`);
}
