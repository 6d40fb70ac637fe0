// Numbers and times as people read them.

const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} n */
export const compact = (n) => short.format(n);

/** @param {number} n */
export const whole = (n) => n.toLocaleString("en");

/** @param {number} n @param {string} one @param {string} [many] */
export const counted = (n, one, many = `${one}s`) => `${whole(n)} ${n === 1 ? one : many}`;

/** @param {number} part @param {number} all */
export const percent = (part, all) => (all > 0 ? `${((100 * part) / all).toFixed(1)}%` : "–");

/** @param {number} ms */
export const millis = (ms) => (ms >= 1000 ? `${compact(ms / 1000)} s` : `${compact(ms)} ms`);

/** @param {number} bytes */
export const mebibytes = (bytes) => `${whole(Math.round((bytes / 2 ** 20) * 10) / 10)} MiB`;

/** @param {string | number} time @param {boolean} [seconds] */
export const clock = (time, seconds = true) => new Date(time).toTimeString().slice(0, seconds ? 8 : 5);

/** @param {string} time */
export function since(time) {
  const seconds = Math.max(0, (Date.now() - Date.parse(time)) / 1000);
  const [unit, size] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

/** @param {number[]} numbers */
export const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
