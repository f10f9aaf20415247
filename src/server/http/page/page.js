// Polls stats.json and redraws. Figures reach the document as text, never as markup.

const POLL_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 5000;
const HISTORY_POLLS = 120;
// The headline rates are taken over this many polls, so that they can be read.
const RECENT_POLLS = 5;
const MOST_CLASS_ROWS = 8;
const MOST_HOT_ROWS = 4;
const MOST_PREFIX_ROWS = 11;
const HOUR_SECONDS = 3600;
const MIB = 2 ** 20;

const SCALES_PERCENT = [25, 50, 100, 200, 400];
const REQUEST_COUNTERS = [
  "cmd_get", "cmd_set", "cmd_touch", "cmd_flush", "delete_hits", "delete_misses",
  "incr_hits", "incr_misses", "decr_hits", "decr_misses",
];
const SPANS = {
  "1s": "Within 1 s", "10s": "1 to 10 s", "1m": "10 s to 1 min", "10m": "1 to 10 min",
  "1h": "10 min to 1 h", "1d": "1 h to 1 day", later: "Later", never: "Never",
};
const CAUSES = {
  never_stored: ["Never stored", "Neither memory nor TTLs help with keys that are new."],
  expired: ["Expired", "Longer TTLs would help more than memory."],
  evicted: ["Evicted", "More memory would help more than longer TTLs."],
  deleted: ["Deleted", "Most misses follow a delete or a flush."],
};
const KEPT = {
  guaranteed_bytes: ["Guaranteed", "memcached would keep these"],
  spare_bytes: ["In spare memory", "the most valuable of the rest"],
};
const FLASH_LIMITS = {
  none: "Nothing has been evicted lately.",
  keys: "RAM for keys is the limit: raise -m.",
  file: "The file is the limit: make it larger.",
  disk: "The disk is the limit: values come faster than it writes them.",
};
const NO_PREDICTION = {
  off: "Sampling is turned off by --no-sizing.",
  too_little_traffic: "Too few recent reads to estimate from.",
};

// Wording

const whole = new Intl.NumberFormat("en");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const number = (value) => (value < 10000 ? whole.format(Math.round(value)) : compact.format(value));
const percent = (ratio) => `${(100 * ratio).toFixed(1)}%`;
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const sum = (values) => values.reduce((total, value) => total + value, 0);

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  const scaled = bytes / 1024 ** power;
  return `${Number(scaled.toFixed(scaled < 100 ? 1 : 0))} ${units[power]}`;
}

// Rounds down, so that "nothing in the last ..." claims no more than was seen.
function period(seconds) {
  const units = Object.entries({ day: 86400, hour: HOUR_SECONDS, minute: 60 });
  const [unit, length] = units.find(([, each]) => seconds >= 2 * each) ?? ["second", 1];
  return counted(Math.floor(seconds / length), unit);
}

const loadTime = (micros) => (micros < 2e6 ? `${number(micros / 1000)} ms` : period(micros / 1e6));

// The verdict: a tone, a headline and a line of advice.

function judge({ general, sizing }) {
  const [tone, headline, advice] =
    sizing.status === "off" ? judgeUnsampled(general) : judgeSampled(general, sizing);
  if (general.store_no_memory === 0) return [tone, headline, advice];
  // With -M a full cache evicts nothing, which is no sign that the memory would do.
  const refused = `Lack of memory has refused ${counted(general.store_no_memory, "write")}`;
  return general.evictions === 0
    ? ["warning", refused, "Nothing was evicted to make room. Raise -m, or run without -M."]
    : ["warning", headline, `${advice} ${refused}.`];
}

function judgeUnsampled({ evictions }) {
  const advice = "Sampling is turned off by --no-sizing, so there is no advice on memory.";
  return evictions === 0
    ? ["neutral", "No evictions have been counted", advice]
    : ["warning", `${counted(evictions, "eviction")} so far`, advice];
}

function judgeSampled(general, sizing) {
  const { limit_megabytes: limit, no_eviction_megabytes: enough } = sizing;
  if (sizing.seconds_since_eviction < HOUR_SECONDS) return judgeEvicting(sizing);
  if (general.total_items === 0 && general.curr_items === 0) {
    return ["neutral", "The cache is empty", `It has ${limit} MiB to fill.`];
  }
  const isEarly = sizing.seconds_watched < HOUR_SECONDS;
  const span = isEarly ? `the ${period(sizing.seconds_watched)} watched so far` : "the last hour";
  const quiet = `Nothing was evicted in ${span}`;
  if (sizing.status !== "ok") {
    const peak = `Use peaked at ${enough} MiB of ${limit}.`;
    return ["neutral", quiet, `${peak} There is too little traffic to advise on a size.`];
  }
  if (isEarly) {
    const advice = "The cache may still be filling: give it an hour, and your longest TTL.";
    return ["neutral", `${quiet}; it has needed ${enough} MiB of ${limit}`, advice];
  }
  const need = enough < limit ? `${enough} MiB of ${limit} would do` : `it needs all ${limit} MiB`;
  return ["", `${quiet}; ${need}`, "Check at your busiest hour, and that use has stopped growing."];
}

function judgeEvicting(sizing) {
  const { limit_megabytes: limit, no_eviction_megabytes: enough } = sizing;
  const since = sizing.seconds_since_eviction;
  const evicted = `Items ${since < 10 ? "are being evicted" : `were evicted ${period(since)} ago`}`;
  if (sizing.limit_items) {
    const cap = `--max-items allows ${counted(sizing.limit_items, "item")}`;
    return ["warning", evicted, `${cap}, so memory may not be the cause.`];
  }
  if (sizing.status !== "ok") {
    return ["warning", evicted, "There are too few reads to say whether more memory would help."];
  }
  const need = enough === "beyond_range"
    ? `even ${4 * limit} MiB would not have held them all`
    : `about ${enough} MiB would have held them all`;
  const [now, doubled] = [100, 200].map((scale) => sizing[`${scale}:hit_ratio`]);
  const advice = doubled - now < 0.005
    ? `Twice the memory would hardly change the hit ratio of ${percent(now)}.`
    : `Twice the memory would raise the hit ratio from ${percent(now)} to ${percent(doubled)}.`;
  return ["warning", `${evicted}; ${need}`, advice];
}

// Drawing

const find = (selector) => document.querySelector(selector);

// Text that has not changed is left alone, so that it can be selected.
function write(selector, text) {
  if (find(selector).textContent !== text) find(selector).textContent = text;
}

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS(find("svg").namespaceURI, tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

function drawBars(section, rows, note, total = sum(rows.map((row) => row.amount)) || 1) {
  const drawRow = ({ label, amount, texts, tone = "" }) => {
    const fill = element("div", "");
    fill.style.width = percent(amount / total);
    const cells = [element("div", "bar", fill), ...texts].map((cell) => element("td", "", cell));
    return element("tr", tone, element("th", "", label), ...cells);
  };
  find(`${section} table`).replaceChildren(...rows.map(drawRow));
  write(`${section} .note`, note);
}

// The lines share a scale that starts at zero. NaN leaves a gap.
function drawLines(section, lines, top = Math.max(...lines.flat().filter(Number.isFinite)) || 1) {
  document.querySelectorAll(`${section} path`).forEach((path, index) => {
    const steps = lines[index].map((value, poll, values) => {
      if (!Number.isFinite(value)) return "";
      const pen = Number.isFinite(values[poll - 1]) ? "L" : "M";
      return `${pen}${(100 * poll) / Math.max(values.length - 1, 1)} ${100 - (95 * value) / top}`;
    });
    path.setAttribute("d", steps.join(""));
  });
}

function drawTile(section, figure, note, line, top) {
  write(`${section} .figure`, figure);
  write(`${section} .note`, note);
  drawLines(section, [line], top);
}

function drawVerdict(verdict) {
  const [tone, headline, advice] = verdict;
  find("header").className = tone;
  write("#verdict", headline);
  write("#advice", advice);
}

// Rates, from the general stats of the latest polls.

let polls = [];

function remember(general) {
  const last = polls.at(-1);
  const counters = ["uptime", "total_items", "evictions", "expired_items", "evicted_misses",
    ...REQUEST_COUNTERS];
  const wasReset = last && counters.some((name) => general[name] < last[name]);
  polls = wasReset ? [] : polls.slice(1 - HISTORY_POLLS);
  polls.push({ ...general, seconds: performance.now() / 1000 });
}

const rateOf = (...names) => (from, to) =>
  sum(names.map((name) => to[name] - from[name])) / (to.seconds - from.seconds);
const hitRatio = (from, to) => (to.get_hits - from.get_hits) / (to.cmd_get - from.cmd_get);
const trend = (measure) => polls.slice(1).map((poll, index) => measure(polls[index], poll));

function recent(measure, format) {
  const value = measure(polls.at(-1 - RECENT_POLLS) ?? polls[0], polls.at(-1));
  return Number.isFinite(value) ? format(value) : "–";
}

// The sections

function drawTiles(general) {
  const { cmd_get: reads, limit_maxbytes: limit } = general;
  const overall = `${percent(general.get_hits / reads)} over all ${counted(reads, "read")}`;
  const hitNote = reads > 0 ? overall : "No reads yet";
  drawTile("#hits", recent(hitRatio, percent), hitNote, trend(hitRatio), 1);

  const requests = rateOf(...REQUEST_COUNTERS);
  const clients = counted(general.curr_connections, "connection");
  drawTile("#requests", recent(requests, number), clients, trend(requests));

  const held = `of ${size(limit)}, for ${counted(general.curr_items, "item")}`;
  const used = trend((_, poll) => poll.memory_used_bytes);
  drawTile("#memory", size(general.memory_used_bytes), held, used, limit);

  const average = general.weighted_items > 0
    ? `An item takes ${loadTime(general.load_time_avg_us)} to load`
    : "No item has a known load time";
  const saving = trend(rateOf("load_time_saved_us"));
  drawTile("#saved", loadTime(general.load_time_saved_us), average, saving);
}

function drawCurve(sizing) {
  const chart = find("#curve svg");
  write("#curve .note", NO_PREDICTION[sizing.status] ?? "Predicted from a sample of recent reads.");
  if (sizing.status !== "ok") {
    chart.replaceChildren();
    return;
  }
  const points = SCALES_PERCENT.map((scale, index) => {
    const ratio = sizing[`${scale}:hit_ratio`];
    const memory = size((sizing.limit_megabytes * MIB * scale) / 100);
    return { scale, memory, ratio: percent(ratio), x: 28 + 66 * index, y: 118 - 98 * ratio };
  });
  const drawPoint = ({ scale, memory, ratio, x, y }) => shape(
    "g",
    { class: scale === 100 ? "current" : "" },
    shape("line", { x1: x, x2: x, y1: y, y2: 118 }),
    shape("circle", { cx: x, cy: y, r: 4 }),
    shape("text", { x, y: y - 10 }, ratio),
    shape("text", { x, y: 135 }, memory),
  );
  chart.setAttribute("aria-label", points.map((at) => `${at.ratio} at ${at.memory}`).join(", "));
  chart.replaceChildren(
    shape("line", { x1: 0, x2: 320, y1: 118, y2: 118 }),
    shape("path", { d: `M${points.map(({ x, y }) => `${x} ${y}`).join("L")}` }),
    ...points.map(drawPoint),
  );
}

function drawCauses(sizing) {
  if (sizing.status !== "ok") {
    drawBars("#causes", [], NO_PREDICTION[sizing.status]);
    return;
  }
  const rows = Object.entries(CAUSES).map(([cause, [label, advice]]) => {
    const amount = sizing[`miss_share_${cause}`];
    const tone = cause === "evicted" ? "warning" : "";
    return { label, amount, texts: [percent(amount)], tone, advice };
  });
  const hasMisses = rows.some((row) => row.amount > 0);
  const mixed = hasMisses ? "No single cause explains most misses." : "No sampled read has missed.";
  drawBars("#causes", rows, rows.find((row) => row.amount > 0.5)?.advice ?? mixed);
}

function drawDepartures(general) {
  const fates = [["Expired", "expired_items", ""], ["Evicted", "evictions", "warning"]];
  const rows = fates.map(([label, name, tone]) => {
    const texts = [number(general[name]), `${recent(rateOf(name), number)}/s`];
    return { label, amount: general[name], texts, tone };
  });
  drawBars("#departures", rows, "An evicted item left before its time.");
  drawLines("#departures", fates.map(([, name]) => trend(rateOf(name))));
}

function describeLowerGuarantee(sizing) {
  if (sizing.lower_guarantee === undefined) return "";
  const [today, lower] = [sizing["100:hit_ratio"], sizing.lower_guarantee_hit_ratio].map(percent);
  return ` With --guarantee ${sizing.lower_guarantee}, the hit ratio would go from ${today} to ${lower},`
    + ` and misses would take ${percent(sizing.lower_guarantee_load_time)} of today's time to load.`
    + ` The risk: ${percent(sizing.lower_guarantee_lost_hits)} of reads hit today and would then miss,`
    + " and they may be for sessions or locks. Lower it only if everything can be recomputed.";
}

function drawPolicy(general, sizing) {
  const rows = Object.entries(KEPT).map(([name, [label, meaning]]) => (
    { label, amount: general[name], texts: [size(general[name]), meaning] }
  ));
  const rate = recent(rateOf("evicted_misses"), number);
  const misses = `${number(general.evicted_misses)} (${rate}/s)`;
  const note = `Misses on keys that were evicted a short while before: ${misses}.`;
  drawBars("#policy", rows, note + describeLowerGuarantee(sizing));
}

function drawFlash(general) {
  find("#flash").hidden = general.flash_limit === undefined;
  if (general.flash_limit === undefined) return;
  const rows = Object.entries({ ram: "Hits in RAM", flash: "Hits on flash" }).map(([tier, label]) => {
    const name = `${tier}_hits`;
    const texts = [number(general[name]), `${recent(rateOf(name), number)}/s`];
    return { label, amount: general[name], texts };
  });
  const latency = (call) => {
    const mean = (from, to) =>
      rateOf(`flash_disk_${call}_us`)(from, to) / rateOf(`flash_disk_${call}s`)(from, to);
    return recent(mean, (micros) => `${number(micros)} µs`);
  };
  const notes = [
    general.flash_failing ? "The disk is failing." : FLASH_LIMITS[general.flash_limit],
    `${size(general.extstore_bytes_used)} of ${size(general.extstore_limit_maxbytes)} in use.`,
    `${size(general.flash_bytes_per_day)} written a day.`,
    `Disk latency: read ${latency("read")}, write ${latency("write")}.`,
  ];
  drawBars("#flash", rows, notes.join(" "));
}

function amountRow(label, bytes, items, tone) {
  return { label, amount: bytes, texts: [size(bytes), counted(items, "item")], tone };
}

function drawForecast(expiry) {
  const rows = Object.entries(SPANS).map(([span, label]) => {
    const tone = span === "never" ? "neutral" : "";
    return amountRow(label, expiry[`${span}:bytes`], expiry[`${span}:items`], tone);
  });
  drawBars("#forecast", rows, "When the items that are present fall due.");
}

// Neighbouring classes share a row, so that the table keeps its height.
function drawClasses(items, slabs) {
  const ids = Object.keys(slabs).flatMap((name) => name.match(/^(\d+):chunk_size$/)?.[1] ?? []);
  const held = ids.filter((id) => items[`items:${id}:number`] > 0);
  const count = Math.min(held.length, MOST_CLASS_ROWS);
  const start = (row) => Math.floor((row * held.length) / count);
  const rows = Array.from({ length: count }, (_, row) => {
    const group = held.slice(start(row), start(row + 1));
    const total = (name) => sum(group.map((id) => items[`items:${id}:${name}`]));
    const label = group.length > 1 ? `${group[0]}–${group.at(-1)}` : group[0];
    const [bytes, present] = [total("mem_requested"), total("number")];
    return amountRow(`${label}: ${size(bytes / present)}`, bytes, present);
  });
  const note = "Classes as in stats slabs, with the mean size of their items.";
  drawBars("#classes", rows, count > 0 ? note : "No items are present.");
}

// The rows that `stats` numbers from 1, as far as there are any.
function ranked(stats, nameOf, most) {
  const ranks = Array.from({ length: most }, (_, index) => index + 1);
  return ranks.filter((rank) => nameOf(rank) in stats);
}

function drawHotKeys(hot) {
  find("#hotkeys").hidden = !hot;
  if (!hot) return;
  const rows = ["reads", "writes", "bytes"].flatMap((measure) =>
    ranked(hot, (rank) => `${measure}:${rank}:key`, MOST_HOT_ROWS).map((rank) => {
      const rate = Number(hot[`${measure}:${rank}:per_second`]);
      const amount = rate / Number(hot[`${measure}:per_second`]);
      const text = measure === "bytes" ? `${size(rate)}/s` : `${number(rate)} ${measure}/s`;
      return { label: hot[`${measure}:${rank}:key`], amount, texts: [text, percent(amount)] };
    }));
  const note = `Over the last ${period(Number(hot.seconds))}.`;
  drawBars("#hotkeys", rows, rows.length > 0 ? note : "No key stands out.", 1);
}

function drawKeyspace(keyspace) {
  find("#keyspace").hidden = !keyspace;
  if (!keyspace) return;
  const rows = ranked(keyspace, (rank) => `${rank}:prefix`, MOST_PREFIX_ROWS).map((rank) => {
    const [bytes, items, ratio, evictions, ttl] = ["bytes", "items", "hit_ratio", "evictions", "ttl"]
      .map((name) => Number(keyspace[`${rank}:${name}`]));
    const facts = [
      ratio >= 0 && `${percent(ratio)} hits`,
      evictions > 0 && `${number(evictions)} evicted`,
      ttl >= 0 && `TTL ${period(ttl)}`,
    ];
    const texts = [size(bytes), counted(items, "item"), facts.filter(Boolean).join(", ")];
    return { label: keyspace[`${rank}:prefix`], amount: Number(keyspace[`${rank}:memory_share`]), texts };
  });
  drawBars("#keyspace", rows, rows.length > 0 ? "Estimated from a sample." : "No prefix stands out.", 1);
}

function draw(stats) {
  const { general, sizing } = stats;
  remember(general);
  write("#about", `${general.ebbcache_version} on ${location.host}, up ${period(general.uptime)}`);
  drawVerdict(judge(stats));
  drawTiles(general);
  drawCurve(sizing);
  drawCauses(sizing);
  drawDepartures(general);
  drawFlash(general);
  drawPolicy(general, sizing);
  drawForecast(stats.expiry);
  drawClasses(stats.items, stats.slabs);
  drawHotKeys(stats.hotkeys);
  drawKeyspace(stats.keyspace);
}

function drawSilence(answeredAt) {
  polls = [];
  const age = answeredAt ? `The figures below are from ${answeredAt.toLocaleTimeString()}. ` : "";
  drawVerdict(["warning", "The server is not answering", `${age}This page keeps trying.`]);
}

async function fetchStats() {
  const patience = new AbortController();
  setTimeout(() => patience.abort(), PATIENCE_MILLISECONDS);
  const response = await fetch("stats.json", { signal: patience.signal });
  return response.ok ? response.json() : null;
}

async function refresh(answeredAt) {
  const stats = await fetchStats().catch(() => null);
  setTimeout(refresh, POLL_MILLISECONDS, stats ? new Date() : answeredAt);
  document.body.classList.toggle("stale", !stats);
  if (stats) draw(stats);
  else drawSilence(answeredAt);
}

refresh(null);
