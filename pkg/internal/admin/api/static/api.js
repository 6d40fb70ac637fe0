// Calls of the API. The token lives in this tab's sessionStorage, never in a
// cookie, so the browser does not add it to another site's requests.

export const session = {
  token: () => sessionStorage.getItem("token"),
  /** @param {string} token */
  open: (token) => sessionStorage.setItem("token", token),
  close() {
    sessionStorage.removeItem("token");
    dispatchEvent(new Event("signout"));
  },
};

/**
 * @typedef {object} Call
 * @property {Record<string, string | number>} [query]
 * @property {object} [json] the body, as JSON
 * @property {string} [text] the body, as it is
 * @property {string} [token] in place of the session's
 * @property {AbortSignal} [signal]
 */

/**
 * Makes a call, and throws the server's own words if it is refused.
 * @param {string} method
 * @param {string} path under /api/v1/
 * @param {Call} [options]
 * @returns {Promise<Response>}
 */
export async function send(method, path, { query, json, text, token, signal } = {}) {
  const url = `api/v1/${path}?${new URLSearchParams(query)}`;
  const headers = { Authorization: `Bearer ${token ?? session.token()}` };
  const body = json ? JSON.stringify(json) : text;
  const response = await fetch(url, { method, headers, body, signal }).catch((cause) => {
    throw new Error("The daemon can't be reached.", { cause });
  });
  if (response.ok) return response;
  if (response.status === 401 && !token) session.close();
  const refusal = await response.json().catch(() => ({}));
  throw new Error(refusal.error ?? `The server answered ${response.status}.`);
}

/**
 * Is send for a call whose result is JSON, or nothing.
 * @param {string} method
 * @param {string} path
 * @param {Call} [options]
 * @returns {Promise<any>} of a shape that api/v1/openapi.json describes
 */
export async function call(method, path, options) {
  const response = await send(method, path, options);
  return response.status === 204 ? null : response.json();
}

/**
 * Yields each line of a stream of JSON.
 * @param {string} path
 * @param {Call} options
 */
export async function* stream(path, options) {
  const reader = (await send("GET", path, options)).body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    yield* lines.map((line) => JSON.parse(line));
  }
}

/** Makes a DNS name one segment of a path. @param {string} name */
export const segment = (name) => (name === "." ? "@" : encodeURIComponent(name));

/**
 * Runs a step again and again until the signal aborts. A hidden tab asks nothing.
 * @param {AbortSignal} signal
 * @param {number} pause in milliseconds
 * @param {() => Promise<void>} step
 */
export async function repeat(signal, pause, step) {
  while (!signal.aborted) {
    if (!document.hidden) await step();
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}
