// Numbers, times and codes as text, and the columns that the server packs.

const DAY_S = 86400;

export const figure = (value) =>
  value.toLocaleString("en", value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });

export const words = (code) => code.replaceAll("_", " ").replaceAll(",", ", ");

export function duration(seconds) {
  const units = [["d", DAY_S], ["h", 3600], ["min", 60]];
  const [unit, lengthS] = units.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.round(seconds / lengthS)} ${unit}`;
}

/** The time of day, or for another day its date and time. */
export function clock(unixS) {
  const date = new Date(unixS * 1000);
  if (date.toDateString() === new Date().toDateString()) return date.toLocaleTimeString([], { hourCycle: "h23" });
  return date.toLocaleString([], { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
}

export function bytes(base64) {
  const text = atob(base64);
  const result = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) result[n] = text.charCodeAt(n);
  return result;
}

export const floats = (base64) => new Float32Array(bytes(base64).buffer);
