// Signs in, and shows the view that the address names after its "#".

import { call, session } from "./api.js";
import { card, field, fill, form, hint, html, input, outcome } from "./dom.js";
import { log } from "./log.js";
import { overview } from "./overview.js";
import { scripts } from "./scripts.js";
import { trace } from "./trace.js";
import { zones } from "./zones.js";

/**
 * A View fills root, and works until the signal aborts. It changes nothing on
 * the daemon because of its params, since any site can link to them.
 * @typedef {(root: HTMLElement, signal: AbortSignal, params: URLSearchParams) => void | Promise<void>} View
 */

/** @type {Map<string, View>} */
const views = new Map(Object.entries({ overview, log, trace, zones, scripts }));

const [main, nav, signOut, theme] = ["main", "nav", "#sign-out", "#theme"].map((selector) => document.querySelector(selector));
let shown = new AbortController();

/** @type {View} */
function signIn(root) {
  async function submit({ token }) {
    token = token.trim();
    if (!/^[!-~]+$/.test(token)) throw new Error("A token is one word of printable ASCII.");
    await call("GET", "status", { token });
    session.open(token);
    show();
  }
  const secret = input("token", { type: "password", required: true, autocomplete: "current-password" });
  fill(root, html("div", { class: "sign-in" }, card("Sign in", null, form("sign-in", "Sign in", submit, field("Token", secret)),
    hint("On the host, ", html("code", {}, "shortstop status"), " names the file that holds the token. It is kept until this tab closes."))));
  secret.focus();
}

function show() {
  shown.abort();
  shown = new AbortController();
  const [asked, query] = location.hash.slice(1).split("?");
  const name = views.has(asked) ? asked : "overview";
  const signedIn = session.token() !== null;
  nav.hidden = signOut.hidden = !signedIn;
  for (const link of nav.children) link.ariaCurrent = link.hash === `#${name}` ? "page" : null;

  const [root, trouble] = [html("div", { class: "stack" }), outcome()];
  fill(main, trouble.element, root).focus({ preventScroll: true });
  trouble.of(async () => (signedIn ? views.get(name) : signIn)(root, shown.signal, new URLSearchParams(query)));
}

/** The theme follows the system's until the button has been used. */
function applyTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const chosen = localStorage.getItem("theme");
  if (chosen) document.documentElement.dataset.theme = chosen;
  theme.value = (chosen ?? system) === "dark" ? "light" : "dark";
  theme.textContent = theme.value === "dark" ? "Dark" : "Light";
  theme.ariaLabel = `${theme.textContent} theme`;
}

theme.addEventListener("click", () => {
  localStorage.setItem("theme", theme.value);
  applyTheme();
});
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", applyTheme);
signOut.addEventListener("click", session.close);
addEventListener("signout", show);
addEventListener("hashchange", show);
applyTheme();
show();
