// Polls stats.json and redraws. Figures reach the document as text, never as markup.
//
// To add a card, give it a section in page.html and call its function from `draw`. If its figures
// may be absent, mark the section `hidden` and start the function with `show`, as `drawFlash` does.

import { forget, hotKeys, LEAST_GAIN, MEASURES, prefixes, rateOf, recent } from "./figures.js";
import { remember, REQUEST_COUNTERS, slowRequestMicros, sum, trend, unreadShare } from "./figures.js";
import { warmSources } from "./figures.js";
import { counted, duration, MIB, number, percent, period, size } from "./format.js";
import { judge } from "./verdict.js";

const POLL_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 5000;
const MOST_HOT_ROWS = 5;
const MOST_PREFIX_ROWS = 10;

const SCALES_PERCENT = [25, 50, 100, 200, 400];
const SIZE_BOUNDS = [64, 128, 256, 512];
const SPANS = {
  "1s": "Within 1 s", "10s": "1 to 10 s", "1m": "10 s to 1 min", "10m": "1 to 10 min",
  "1h": "10 min to 1 h", "1d": "1 h to 1 day", later: "Later", never: "Never",
};
const CAUSES = {
  never_stored: ["Never stored", "keys that are new, or were last stored long ago"],
  expired: ["Expired", "items whose TTL had run out"],
  evicted: ["Evicted", "items that were evicted before their TTL ran out"],
  deleted: ["Deleted", "items that were deleted or flushed"],
};
const FLASH_LIMITS = {
  none: "Flash is keeping up.",
  keys: "RAM for keys is the limit.",
  file: "The size of the file is the limit.",
  disk: "The speed of the disk is the limit.",
};
const NO_PREDICTION = {
  off: "Sampling is turned off by `--no-sizing`.",
  too_little_traffic: "Too few recent reads to estimate from.",
};

// Drawing

const find = (selector) => document.querySelector(selector);

// Text that has not changed is left alone, so that it can be selected.
function fill(parent, ...children) {
  const text = children.map((child) => child.textContent ?? child).join("");
  if (parent.textContent !== text) parent.replaceChildren(...children);
}

// Splits our own words, never a key, into plain text and the `code` between backticks.
const withCode = (text) =>
  text.split("`").map((part, index) => (index % 2 ? element("code", "", part) : part));
const write = (selector, text) => fill(find(selector), ...withCode(text));

// Shows or hides a card, and returns whether it is shown.
function show(section, isPresent) {
  find(section).hidden = !isPresent;
  return isPresent;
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
    const filled = element("div", "");
    filled.style.width = percent(amount / total);
    const cells = [element("div", "bar", filled), ...texts].map((cell) => element("td", "", cell));
    const heading = Object.assign(element("th", "", label), { title: label });
    return element("tr", tone, heading, ...cells);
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

function drawVerdicts(verdicts) {
  const [{ tone, headline, advice }, ...others] = verdicts;
  find("header").className = tone;
  fill(find("#verdict"), headline);
  write("#advice", advice);
  const drawOther = (other) =>
    element("li", "", element("strong", "", `${other.headline}.`), " ", ...withCode(other.advice));
  fill(find("#others"), ...others.map(drawOther));
}

// The cards

function drawTiles({ general, traffic }) {
  const { cmd_get: reads, limit_maxbytes: limit } = general;
  const hitRatio = (from, to) => (to.get_hits - from.get_hits) / (to.cmd_get - from.cmd_get);
  const overall = `${percent(general.get_hits / reads)} over all ${counted(reads, "read")}`;
  const hitNote = reads > 0 ? overall : "No reads yet";
  drawTile("#hits", recent(hitRatio, percent), hitNote, trend(hitRatio), 1);

  const [requests, slow] = [rateOf(...REQUEST_COUNTERS), slowRequestMicros(traffic)];
  const speed = Number.isFinite(slow) ? `; 99% served in ${duration(slow)}` : "";
  const clients = counted(general.curr_connections, "connection");
  drawTile("#requests", recent(requests, number), clients + speed, trend(requests));

  const held = `of ${size(limit)}, for ${counted(general.curr_items, "item")}`;
  const used = trend((_, poll) => poll.memory_used_bytes);
  drawTile("#memory", size(general.memory_used_bytes), held, used, limit);

  const average = general.weighted_items > 0
    ? `Clients take ${duration(general.load_time_avg_us)} to refill a miss`
    : "No client has refilled a miss";
  const saving = trend(rateOf("load_time_saved_us"));
  drawTile("#saved", duration(general.load_time_saved_us), average, saving);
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
  const rows = Object.entries(CAUSES).map(([cause, [label, subject]]) => {
    const amount = sizing[`miss_share_${cause}`];
    const tone = cause === "evicted" ? "warning" : "";
    return { label, amount, texts: [percent(amount)], tone, note: `Most are for ${subject}.` };
  });
  const hasMisses = rows.some((row) => row.amount > 0);
  const mixed = hasMisses ? "No single cause explains most misses." : "No sampled read has missed.";
  drawBars("#causes", rows, rows.find((row) => row.amount > 0.5)?.note ?? mixed);
}

function drawDepartures(general) {
  const fates = [["Expired", "expired_items", ""], ["Evicted", "evictions", "warning"]];
  const rows = fates.map(([label, name, tone]) => {
    const texts = [number(general[name]), `${recent(rateOf(name), number)}/s`];
    return { label, amount: general[name], texts, tone };
  });
  const note = unreadShare() >= 0
    ? `${percent(unreadShare())} of the items evicted lately were never read.`
    : "An evicted item left early, to make room.";
  drawBars("#departures", rows, note);
  drawLines("#departures", fates.map(([, name]) => trend(rateOf(name))));
}

// Shown only if a lower guarantee would gain something.
function drawGuarantee(sizing) {
  const [today, lower] = [sizing["100:hit_ratio"], sizing.lower_guarantee_hit_ratio];
  const loadTime = sizing.lower_guarantee_load_time;
  if (!show("#guarantee", lower - today >= LEAST_GAIN || loadTime <= 0.95)) return;
  const rows = [["Today", today], [`--guarantee ${sizing.lower_guarantee}`, lower]]
    .map(([label, amount]) => ({ label, amount, texts: [percent(amount)] }));
  const note = `Clients would spend ${percent(loadTime)} of today's time on misses.`
    + ` The risk: ${percent(sizing.lower_guarantee_lost_hits)} of reads hit today and would then`
    + " miss, and they may be for sessions or locks.";
  drawBars("#guarantee", rows, note, 1);
}

function drawCompression(general) {
  if (!show("#compression", "compressed_items" in general)) return;
  const { compressed_value_bytes: plain, compressed_stored_bytes: stored } = general;
  const rows = Object.entries({ Plain: plain, "As stored": stored }).map(([label, amount]) => (
    { label, amount, texts: [size(amount)] }
  ));
  const notes = [
    general.compressed_items
      ? `Ratio ${Number(general.compression_ratio).toFixed(1)} over ${counted(general.compressed_items, "item")},`
        + ` which saves ${size(general.compression_saved_bytes)} of memory.`
      : "Nothing is compressed. That starts when memory is short.",
    `The compressor uses ${recent(rateOf("compression_seconds"), percent)} of a core.`,
    `Dictionaries and working memory take ${size(general.compression_overhead_bytes)}.`,
  ];
  drawBars("#compression", rows, notes.join(" "), plain || 1);
}

function drawFlash(general) {
  if (!show("#flash", "flash_limit" in general)) return;
  const rows = Object.entries({ ram: "Hits in RAM", flash: "Hits on flash" }).map(([tier, label]) => {
    const name = `${tier}_hits`;
    const texts = [number(general[name]), `${recent(rateOf(name), number)}/s`];
    return { label, amount: general[name], texts };
  });
  const latency = (call) => {
    const mean = (from, to) =>
      rateOf(`flash_disk_${call}_us`)(from, to) / rateOf(`flash_disk_${call}s`)(from, to);
    return recent(mean, duration);
  };
  const notes = [
    general.flash_failing ? "The disk is failing." : FLASH_LIMITS[general.flash_limit],
    `${size(general.extstore_bytes_used)} of ${size(general.extstore_limit_maxbytes)} in use.`,
    `${size(general.flash_bytes_per_day)} written a day.`,
    `Disk latency: read ${latency("read")}, write ${latency("write")}.`,
  ];
  drawBars("#flash", rows, notes.join(" "));
}

function drawWarming(stats) {
  const [{ general }, { all, lost }] = [stats, warmSources(stats)];
  if (!show("#warming", "warm_state" in general && general.warm_state !== "stopped")) return;
  const row = (label, part, whole) => {
    const texts = [`${number(part)} of ${number(whole)}`];
    return { label, amount: Math.min(part / whole, 1) || 0, texts };
  };
  const rows = [
    row("Sources in use", all - lost, all),
    row("Misses saved", general.warm_hits, general.warm_fetches),
  ];
  if (general.warm_copy_state !== "none") {
    rows.push(row(`Copy: ${general.warm_copy_state}`, general.warm_copy_listed, general.warm_copy_total));
  }
  const note = general.warm_sources_needed
    ? `This node still needs its sources, and gets ${recent(rateOf("warm_hits"), number)} items a second from them.`
    : "This node no longer needs its sources. `warm stop` lets go of them.";
  const faults = `${counted(general.warm_timeouts, "timeout")} and ${counted(general.warm_errors, "error")} so far.`;
  drawBars("#warming", rows, `${note} ${faults}`, 1);
}

function amountRow(label, bytes, items, tone) {
  return { label, amount: bytes, texts: [size(bytes), counted(items, "item")], tone };
}

function drawForecast(expiry) {
  const rows = Object.entries(SPANS).map(([span, label]) => {
    const tone = span === "never" ? "neutral" : "";
    return amountRow(label, expiry[`${span}:bytes`], expiry[`${span}:items`], tone);
  });
  drawBars("#forecast", rows, "How long the items present have left.");
}

function drawSizes({ general, items, slabs }) {
  const classes = Object.keys(slabs).flatMap((name) => name.match(/^(\d+):chunk_size$/)?.[1] ?? [])
    .map((id) => {
      const [slot, count] = [slabs[`${id}:chunk_size`], items[`items:${id}:number`] ?? 0];
      // Parts of large items lie in the small classes too, and count in their mem_requested.
      return { slot, count, bytes: Math.min(items[`items:${id}:mem_requested`] ?? 0, slot * count) };
    });
  const bands = SIZE_BOUNDS.map((bound, index) => {
    const band = classes.filter(({ slot }) => slot <= bound && slot > (SIZE_BOUNDS[index - 1] ?? 0));
    const [bytes, count] = ["bytes", "count"].map((name) => sum(band.map((each) => each[name])));
    return { label: `Up to ${size(bound)}`, bytes, count };
  });
  const rest = (total, name) => Math.max(total - sum(bands.map((band) => band[name])), 0);
  const [bytes, count] = [rest(general.bytes, "bytes"), rest(general.curr_items, "count")];
  const rows = [...bands, { label: "Larger", bytes, count }]
    .map((band) => amountRow(band.label, band.bytes, band.count));
  drawBars("#sizes", rows, "The size of an item in RAM, with its key.");
}

function drawHotKeys(stats, measure) {
  const rows = hotKeys(stats, measure).slice(0, MOST_HOT_ROWS).map(({ key, rate, share }) => {
    const texts = [percent(share), `${measure === "bytes" ? size(rate) : number(rate)}/s`];
    return { label: key ?? "Hottest key", amount: share, texts };
  });
  const note = stats.hotkeys
    ? `Over the last ${period(Number(stats.hotkeys.seconds))}.`
    : "`stats hotkeys` names it, as this page does with `--page-keys`.";
  drawBars(`#hot-${measure}`, rows, rows.length > 0 ? note : "No key stands out.", 1);
}

function drawKeyspace(stats) {
  if (!show("#keyspace", "keyspace" in stats)) return;
  const rows = prefixes(stats).slice(0, MOST_PREFIX_ROWS).map((row) => {
    const facts = [
      row.flashBytes > 0 && `${size(row.flashBytes)} on flash`,
      row.hitRatio >= 0 && `${percent(row.hitRatio)} hits`,
      row.storeShare >= 0.001 && `${percent(row.storeShare)} of stores`,
      row.evictions > 0 && `${number(row.evictions)} evicted`,
      row.ttl >= 0 && `TTL ${period(row.ttl)}`,
      row.ttl < 0 && "no TTL",
    ];
    const texts = [size(row.bytes), counted(row.items, "item"), facts.filter(Boolean).join(", ")];
    const label = row.prefix === "(none)" ? "(no prefix)" : row.prefix.replace(/\(none\)$/, "(other keys)");
    return { label, amount: row.bytes + row.flashBytes, texts };
  });
  const total = sum(["bytes", "flash_bytes"].map((name) => Number(stats.keyspace[`total:${name}`] ?? 0)));
  const note = "Estimated from a sample. `stats keyspace PREFIX` looks below a prefix.";
  drawBars("#keyspace", rows, rows.length > 0 ? note : "No prefix stands out.", total || 1);
}

function draw(stats) {
  const { general, sizing } = stats;
  remember(stats);
  write("#about", `${general.ebbcache_version} on ${location.host}, up ${period(general.uptime)}`);
  drawVerdicts(judge(stats));
  drawTiles(stats);
  drawWarming(stats);
  drawCurve(sizing);
  drawCauses(sizing);
  drawDepartures(general);
  MEASURES.forEach((measure) => drawHotKeys(stats, measure));
  drawKeyspace(stats);
  drawForecast(stats.expiry);
  drawSizes(stats);
  drawCompression(general);
  drawFlash(general);
  drawGuarantee(sizing);
}

function drawSilence(answeredAt) {
  forget();
  const age = answeredAt ? `The figures below are from ${answeredAt.toLocaleTimeString()}. ` : "";
  const advice = `${age}Check that the server is running. This page keeps trying.`;
  drawVerdicts([{ tone: "warning", headline: "The server is not answering", advice }]);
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
