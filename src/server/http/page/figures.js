// Works out figures from stats.json. A verdict and a card that show the same figure both take it
// from here, so they cannot disagree.

const HISTORY_POLLS = 120;
// Rates are taken over this many polls, so that they can be read.
const RECENT_POLLS = 5;
// Verdicts look further back, so that they hold still.
const LATELY_POLLS = 30;

export const REQUEST_COUNTERS = [
  "cmd_get", "cmd_set", "cmd_touch", "cmd_flush", "delete_hits", "delete_misses",
  "incr_hits", "incr_misses", "decr_hits", "decr_misses",
];
// A smaller change of the hit ratio is not worth acting on.
export const LEAST_GAIN = 0.005;
export const MEASURES = ["reads", "writes", "bytes"];

export const sum = (values) => values.reduce((total, value) => total + value, 0);

// The general and traffic stats of the latest polls, oldest first.
let polls = [];

export function remember({ general, traffic }) {
  const last = polls.at(-1);
  const counters = ["uptime", "total_items", "evictions", "expired_items", ...REQUEST_COUNTERS];
  const wasReset = last && counters.some((name) => general[name] < last[name]);
  polls = wasReset ? [] : polls.slice(1 - HISTORY_POLLS);
  polls.push({ ...general, ...traffic, seconds: performance.now() / 1000 });
}

export function forget() {
  polls = [];
}

// A measure is a function of two polls. It is NaN where there is nothing to measure.
export const rateOf = (...names) => (from, to) =>
  sum(names.map((name) => to[name] - from[name])) / (to.seconds - from.seconds);
export const trend = (measure) => polls.slice(1).map((poll, index) => measure(polls[index], poll));
const over = (count, measure) => measure(polls.at(-1 - count) ?? polls[0], polls.at(-1));

export function recent(measure, format) {
  const value = over(RECENT_POLLS, measure);
  return Number.isFinite(value) ? format(value) : "–";
}

// How much a counter has grown in the last half minute, or since the page was opened.
export const lately = (name) => over(LATELY_POLLS, (from, to) => to[name] - from[name]);

// The share of the items evicted lately that were never read.
export const unreadShare = () => lately("evicted_unfetched") / lately("evictions");

// The time within which 99% of the requests were served lately, in microseconds.
export function slowRequestMicros(traffic) {
  const timed = lately("timed_requests");
  const bucket = Object.keys(traffic)
    .find((name) => name.startsWith("timed_within:") && lately(name) >= 0.99 * timed);
  return timed > 0 ? 1e6 * Number(bucket?.split(":")[1]) : NaN;
}

// The rows that `stats` numbers from 1, each as a function from a column's name to its text.
function ranked(stats, start, firstColumn) {
  const rows = [];
  for (let rank = 1; `${start}${rank}:${firstColumn}` in stats; rank++) {
    rows.push((column) => stats[`${start}${rank}:${column}`]);
  }
  return rows;
}

// The hottest keys by one measure. Without --page-keys there is only the first, and it has no name.
export function hotKeys({ hotkeys, traffic }, measure) {
  const total = traffic[`${measure}:per_second`];
  if (!hotkeys) {
    const share = traffic[`${measure}:hottest_key_share`];
    return share > 0 ? [{ key: undefined, rate: share * total, share }] : [];
  }
  return ranked(hotkeys, `${measure}:`, "key").map((row) => {
    const rate = Number(row("per_second"));
    return { key: row("key"), rate, share: rate / Number(hotkeys[`${measure}:per_second`]) || 0 };
  });
}

// The largest prefixes, or none without --page-keys. A figure that is not known is NaN.
export function prefixes({ keyspace = {} }) {
  return ranked(keyspace, "", "prefix").map((row) => ({
    prefix: row("prefix"),
    bytes: Number(row("bytes")),
    flashBytes: Number(row("flash_bytes") ?? 0),
    items: Number(row("items")),
    hitRatio: Number(row("hit_ratio")),
    storeShare: Number(row("store_share")),
    evictions: Number(row("evictions")),
    ttl: Number(row("ttl")),
  }));
}

// What the smallest useful increase of memory would do, or undefined if none would help.
export function gainFromMemory(sizing) {
  const from = sizing["100:hit_ratio"];
  return [{ times: 2, words: "Twice" }, { times: 4, words: "Four times" }]
    .map((step) => ({ ...step, from, to: sizing[`${100 * step.times}:hit_ratio`] }))
    .find(({ to }) => to - from >= LEAST_GAIN);
}

// How many sources --warm-from has, and how many of them are not asked because of a fault.
export function warmSources({ warm = {} }) {
  const states = Object.keys(warm).filter((name) => name.endsWith(":state")).map((name) => warm[name]);
  const count = (...wanted) => states.filter((state) => wanted.includes(state)).length;
  return { all: states.length - count("self", "unused"), lost: count("avoided", "refused") };
}
