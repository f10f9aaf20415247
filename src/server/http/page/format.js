// Turns numbers into words.

export const HOUR_SECONDS = 3600;
export const MIB = 2 ** 20;

const whole = new Intl.NumberFormat("en");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const number = (value) =>
  (value < 10000 ? whole.format(Math.round(value)) : compact.format(value));
export const percent = (ratio) => `${(100 * ratio).toFixed(1)}%`;
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  const scaled = bytes / 1024 ** power;
  return `${Number(scaled.toFixed(scaled < 100 ? 1 : 0))} ${units[power]}`;
}

// Rounds down, so that "nothing in the last ..." claims no more than was seen.
export function period(seconds) {
  const units = Object.entries({ day: 86400, hour: HOUR_SECONDS, minute: 60 });
  const [unit, length] = units.find(([, each]) => seconds >= 2 * each) ?? ["second", 1];
  return counted(Math.floor(seconds / length), unit);
}

export function duration(micros) {
  if (micros < 1000) return `${number(micros)} µs`;
  return micros < 2e6 ? `${Number((micros / 1000).toPrecision(micros < 1e4 ? 2 : 3))} ms` : period(micros / 1e6);
}
