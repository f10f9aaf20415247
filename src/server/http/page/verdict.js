// Names what is wrong with the cache, and says what to do. Cards only describe: advice that could
// conflict with a verdict is given here or not at all.
//
// A verdict has a tone, a headline and advice. Advice may have `code` in it, so a key or a prefix
// may stand only in the headline.

import { gainFromMemory, hotKeys, lately, LEAST_GAIN, MEASURES } from "./figures.js";
import { prefixes, unreadShare, warmSources } from "./figures.js";
import { counted, HOUR_SECONDS, MIB, percent, period } from "./format.js";

// A key below these rates is no burden, even if it is all the traffic, as a health check's may be.
const HOT_RATES = { reads: 100, writes: 100, bytes: MIB };
const HOT_ADVICE = {
  reads: "Keep it in the application for a second or two, or copy it under several keys.",
  writes: "Batch its writes in the application, or split it into several keys.",
  bytes: "Make its value smaller, or keep it in the application for a second or two.",
};
const FLASH_SHORTAGES = {
  file: ["The flash file is full", "Give `--flash` a larger size."],
  disk: ["The flash disk cannot keep up", "Store less, or use more or faster disks."],
};
const LEAST_FLOOD_ITEMS = 100;
// Every cache with TTLs misses on expired items. That is a fault once it costs this share of reads.
const LEAST_EXPIRED_READS = 0.05;
const MOST_KEY_CHARACTERS = 48;

const warning = (headline, advice) => ({ tone: "warning", headline, advice });
const neutral = (headline, advice) => ({ tone: "neutral", headline, advice });
const shortened = (key) =>
  (key.length > MOST_KEY_CHARACTERS ? `${key.slice(0, MOST_KEY_CHARACTERS)}…` : key);

// Until the cache has evicted as much as it holds, few clients have come back for an evicted item.
const hasJustFilled = (general) => general.evictions < general.curr_items;

// Every verdict that holds, the most urgent first. There is at least one.
export function judge(stats) {
  const flood = judgeFlood(stats);
  // A flood makes any size look too small, so there is no advice on a size while it lasts.
  const memory = flood ? undefined : judgeMemory(stats);
  const faults = [
    judgeDisk(stats),
    lately("store_no_memory") > 0 && judgeRefusals(stats),
    judgeHotKey(stats),
    flood,
    judgeTtls(stats),
    judgeSources(stats),
    memory?.tone === "warning" && memory,
    lately("store_no_memory") === 0 && judgeRefusals(stats),
  ].filter(Boolean);
  return faults.length > 0 ? faults : [memory];
}

function judgeDisk({ general }) {
  const advice = "Values on it may be misses. The server's log names the fault.";
  return general.flash_failing > 0 && warning("The flash disk is failing", advice);
}

// A node that refuses all its sources stops warming at once, and starts cold.
function judgeSources(stats) {
  const { all, lost } = warmSources(stats);
  const { warm_sources_needed: isNeeded, warm_state: state } = stats.general;
  return lost > 0 && (isNeeded || state === "stopped") && warning(
    `Warming cannot use ${lost} of ${counted(all, "source")}`,
    "Their items are misses. `stats warm` names them, and the log says why."
      + " If the move is over, remove `--warm-from`.",
  );
}

function judgeRefusals({ general: { store_no_memory: refused } }) {
  return refused > 0 && warning(
    `Lack of memory has refused ${counted(refused, "write")}`,
    "Under `-M`, raise `-m` or allow evictions. Otherwise raise `--transfer-budget`.",
  );
}

function judgeHotKey(stats) {
  const requests = stats.traffic["reads:per_second"] + stats.traffic["writes:per_second"];
  for (const measure of MEASURES) {
    const [hottest] = hotKeys(stats, measure);
    // Most of the writes can still be a small part of the requests.
    const least = Math.max(HOT_RATES[measure], measure === "bytes" ? 0 : requests / 4);
    if (!(hottest?.share > 0.5 && hottest.rate >= least)) continue;
    const isNamed = hottest.key !== undefined;
    const subject = isNamed ? `One key, ${shortened(hottest.key)},` : "One key";
    return warning(
      `${subject} takes ${percent(hottest.share)} of the ${measure}`,
      `${isNamed ? "" : "`ebbctl top` or `stats hotkeys` names it. "}${HOT_ADVICE[measure]}`
        + " More nodes would not spread it.",
    );
  }
  return undefined;
}

// A cache that is too small also evicts items before they are read, but then clients come for them
// and miss. So each miss excuses one unread item, unless nearly all misses are for keys that were
// never stored and no memory would help, as with a crawler.
function judgeFlood(stats) {
  const { general, sizing } = stats;
  const isScan = sizing.miss_share_never_stored > 0.9 && sizing["100:hit_ratio"] < 0.8
    && !gainFromMemory(sizing) && !hasJustFilled(general);
  const unwanted = lately("evicted_unfetched") - (isScan ? 0 : lately("get_misses"));
  if (unwanted < Math.max(LEAST_FLOOD_ITEMS, lately("evictions") / 2)) return undefined;
  // The evicted items may be the flood's victims, so its prefix is found by what is being stored.
  const source = prefixes(stats).find(({ prefix, storeShare, hitRatio }) =>
    storeShare > 0.5 && !(hitRatio > 0.1) && !prefix.endsWith("(none)"));
  const items = source ? `Items under ${shortened(source.prefix)}` : "Items";
  return warning(
    `${items} that no one reads are flooding the cache`,
    `${percent(unreadShare())} of the items evicted lately were never read.`
      + " Stop storing them, or give them a short TTL."
      + (source ? "" : " `stats keyspace` shows which prefix gets the stores."),
  );
}

function judgeTtls({ sizing }) {
  const share = sizing.miss_share_expired;
  const reads = share * (1 - sizing["100:hit_ratio"]);
  return share > 0.5 && reads >= LEAST_EXPIRED_READS && warning(
    `TTLs are too short: ${percent(share)} of misses are for expired items`,
    `Raise them if the data may be older, to save up to ${percent(reads)} of reads from a miss.`
      + " `stats keyspace` lists the TTL of each prefix.",
  );
}

function judgeMemory({ general, sizing }) {
  if (general.flash_limit in FLASH_SHORTAGES) {
    const [headline, advice] = FLASH_SHORTAGES[general.flash_limit];
    return sizing.miss_share_evicted * (1 - sizing["100:hit_ratio"]) < LEAST_GAIN
      ? neutral(`${headline}, at little cost in hits`, `To keep every item: ${advice}`)
      : warning(headline, advice);
  }
  if (sizing.status === "off") return judgeUnsampled(general);
  if (sizing.seconds_since_eviction < HOUR_SECONDS) return judgeEvicting(general, sizing);
  return judgeRoomy(general, sizing);
}

function judgeUnsampled({ evictions }) {
  const advice = "Start the server without `--no-sizing` for advice on memory.";
  return evictions === 0
    ? neutral("No evictions have been counted", advice)
    : warning(`${counted(evictions, "eviction")} so far`, advice);
}

function judgeEvicting(general, sizing) {
  const { limit_megabytes: limit, no_eviction_megabytes: enough } = sizing;
  const since = sizing.seconds_since_eviction;
  const evicted = `Items ${since < 10 ? "are being evicted" : `were evicted ${period(since)} ago`}`;
  if (sizing.limit_items) {
    const cap = `\`--max-items\` allows ${counted(sizing.limit_items, "item")}`;
    return warning(evicted, `${cap}. Raise that before you add memory.`);
  }
  if (sizing.status !== "ok") {
    return warning(evicted, "Wait for more reads, which will show whether more memory would help.");
  }
  const need = enough === "beyond_range"
    ? `Even ${4 * limit} MiB would not have held every item.`
    : `About ${enough} MiB would have held every item.`;
  const gain = gainFromMemory(sizing);
  if (!gain && hasJustFilled(general)) {
    return neutral(`${evicted}, at little cost in hits so far`, `${need} Check again later.`);
  }
  if (!gain) {
    const advice = "Raise `-m` only if evicted items cannot be recomputed, such as sessions.";
    return neutral(`${evicted}, but more memory would hardly add hits`, `${advice} ${need}`);
  }
  const change = `from ${percent(gain.from)} to ${percent(gain.to)}`;
  const target = enough > limit && enough < gain.times * limit ? enough : gain.times * limit;
  return warning(
    `Too little memory: ${gain.words.toLowerCase()} as much would raise the hit ratio ${change}`,
    `Raise \`-m\` from ${limit} to ${target}. ${need}`,
  );
}

function judgeRoomy(general, sizing) {
  const { limit_megabytes: limit, no_eviction_megabytes: enough } = sizing;
  if (general.total_items === 0 && general.curr_items === 0) {
    return neutral("The cache is empty", `It has ${limit} MiB to fill.`);
  }
  const isEarly = sizing.seconds_watched < HOUR_SECONDS;
  const span = isEarly ? `the ${period(sizing.seconds_watched)} watched so far` : "the last hour";
  const quiet = `Nothing was evicted in ${span}`;
  if (sizing.status !== "ok") {
    const peak = `Use peaked at ${enough} MiB of ${limit}.`;
    return neutral(quiet, `${peak} There is too little traffic to advise on a size.`);
  }
  if (isEarly) {
    const advice = "The cache may still be filling: give it an hour, and your longest TTL.";
    return neutral(`${quiet}; it has needed ${enough} MiB of ${limit}`, advice);
  }
  const need = enough < limit ? `${enough} MiB of ${limit} would do` : `it needs all ${limit} MiB`;
  const advice = "Check at your busiest hour, and that use has stopped growing.";
  return { tone: "", headline: `${quiet}; ${need}`, advice };
}
