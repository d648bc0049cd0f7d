"use strict";

const POLL_MS = 1000;
const WINDOW_MS = 120_000;
const LIMIT_REACH = 2; // a limit is plotted while it is at most this many times the peak

// ---- Reading /metrics

// parse returns the samples of Prometheus's text format as {name, labels, value}.
function parse(text) {
  return [...text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name, labels = "", value]) => ({
    name,
    labels: Object.fromEntries([...labels.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)].map((m) => [m[1], m[2]])),
    value: Number(value),
  }));
}

const valueOf = (samples, name) => samples.find((s) => s.name === name)?.value;

// Interval is what one server did between two scrapes. With no earlier one, it
// has gauges but no rates.
class Interval {
  constructor(server, before, after) {
    const own = (scrape) => scrape.samples.filter((s) => s.labels.server_name === server);
    this.before = before && own(before);
    this.after = own(after);
    this.seconds = before && (after.time - before.time) / 1000;
  }

  gauge(name) {
    return valueOf(this.after, name) ?? 0;
  }

  // limit is undefined, and so not drawn, while it is off.
  limit(name) {
    return this.gauge(name) || undefined;
  }

  // rates returns a counter's growth per second, by the values of one label.
  rates(name, label) {
    const rates = {};
    if (!this.seconds) return rates;
    for (const [samples, sign] of [[this.after, 1], [this.before, -1]]) {
      for (const s of samples.filter((s) => s.name === name)) {
        rates[s.labels[label]] = (rates[s.labels[label]] ?? 0) + sign * s.value;
      }
    }
    for (const key in rates) rates[key] = Math.max(rates[key], 0) / this.seconds;
    return rates;
  }

  // quantile interpolates within a bucket, as Prometheus does. It is undefined
  // for an interval with no requests.
  quantile(histogram, q) {
    const buckets = Object.entries(this.rates(histogram + "_bucket", "le"))
      .map(([le, count]) => ({ bound: le === "+Inf" ? Infinity : Number(le), count }))
      .sort((a, b) => a.bound - b.bound);
    const rank = q * (buckets.at(-1)?.count ?? 0);
    if (!rank) return undefined;
    const i = buckets.findIndex((b) => b.count >= rank);
    const [low, high] = [buckets[i - 1] ?? { bound: 0, count: 0 }, buckets[i]];
    if (high.bound === Infinity) return low.bound;
    return low.bound + ((high.bound - low.bound) * (rank - low.count)) / (high.count - low.count);
  }
}

// ---- What is plotted

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const count = (n) => (n >= 100 && n < 100_000 ? Math.round(n).toLocaleString("en") : compact.format(n));
const seconds = (s) => {
  if (s === 0) return "0";
  return s >= 1 ? `${count(s)} s` : s >= 1e-3 ? `${count(s * 1e3)} ms` : `${count(s * 1e6)} µs`;
};
const sum = (values) => values.reduce((total, v) => total + v, 0);
const outOf = (n, limit) => count(n) + (limit ? ` of ${count(limit)}` : "");

// A panel reads named series from an Interval. The one named by `limit` is
// dashed; with `stacked`, the others pile up. With `sparse`, a series is left
// out while it is all zero. `floor` is the least top of the axis.
const ratePanel = (id, title, metric, label, colours) => ({
  id, title, colours, stacked: true, sparse: true, format: count, floor: 4,
  read: (i) => i.rates(metric, label),
  headline: (v) => `${count(sum(Object.values(v)))}/s`,
});

const PANELS = [
  {
    id: "requests", title: "Requests in flight", stacked: true, limit: "limit", format: count, floor: 4,
    colours: { running: "blue", limit: "red" },
    read: (i) => ({ running: i.gauge("http_concurrent_requests"), limit: i.limit("http_request_limit") }),
    // Under target_latency the limit holds only for the limited routes, and others may run beside them.
    headline: (v) => outOf(v.running, v.running <= v.limit && v.limit),
  },
  {
    id: "connections", title: "Connections", stacked: true, limit: "ceiling", format: count, floor: 4,
    colours: { active: "blue", idle: "grey", ceiling: "red" },
    read(i) {
      const open = i.gauge("http_open_connections");
      const idle = Math.min(i.gauge("http_idle_connections"), open);
      return { active: open - idle, idle, ceiling: i.limit("http_connection_limit") };
    },
    headline: (v) => outOf(v.active + v.idle, v.ceiling),
  },
  {
    id: "latency", title: "Latency", format: seconds, floor: 1e-4,
    colours: { "handler p50": "teal", "handler p99": "violet", "queue p99": "amber" },
    read: (i) => ({
      "handler p50": i.quantile("http_handler_duration_seconds", 0.5),
      "handler p99": i.quantile("http_handler_duration_seconds", 0.99),
      "queue p99": i.quantile("http_queue_delay_seconds", 0.99),
    }),
    headline: (v) => (v["handler p99"] === undefined ? "–" : `${seconds(v["handler p99"])} p99`),
  },
  ratePanel("replies", "Replies by status", "http_responses_total", "class",
    { "1xx": "grey", "2xx": "green", "3xx": "teal", "4xx": "amber", "5xx": "red" }),
  ratePanel("refusals", "Refusals by reason", "http_requests_refused_total", "reason", {}),
  ratePanel("closes", "Closes by reason", "http_connections_closed_total", "reason",
    { client: "grey", max_age: "green", max_request_count: "teal" }),
];

const PALETTE = ["red", "amber", "violet", "blue", "teal", "pink", "green", "olive", "brown", "grey"];

// colourOf hands out colours in order of first use, and a series keeps its own.
function colourOf(panel, name) {
  const used = Object.values(panel.colours);
  panel.colours[name] ??= PALETTE.find((c) => !used.includes(c)) ?? PALETTE[used.length % PALETTE.length];
  return `var(--${panel.colours[name]})`;
}

// ---- Drawing

function add(parent, tag, attributes = {}, text = "") {
  const child = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return parent.appendChild(child);
}

// gridStep returns a round step of which four reach the top.
function gridStep(top) {
  const magnitude = 10 ** Math.floor(Math.log10(top / 4));
  return magnitude * [1, 2, 5, 10].find((m) => 4 * m * magnitude >= top * 0.999);
}

// seriesOf returns {name, spans}, each span {time, low, high}, or null for a gap.
function seriesOf(panel, points) {
  const names = [...new Set(points.flatMap((p) => Object.keys(p.values)))].filter((name) =>
    points.some((p) => (panel.sparse ? p.values[name] > 0 : p.values[name] !== undefined)));
  const piled = points.map(() => 0);
  return names.map((name) => ({
    name,
    spans: points.map(({ time, values }, i) => {
      if (values[name] === undefined) return null;
      if (!panel.stacked || name === panel.limit) return { time, low: 0, high: values[name] };
      return { time, low: piled[i], high: (piled[i] += values[name]) };
    }),
  }));
}

// drawAxes returns the functions that place a time and a value.
function drawAxes(panel, svg, top, now, span) {
  const { width, height } = svg.getBoundingClientRect();
  const [left, right, upper, lower] = [52, width - 4, 8, height - 20];
  const step = gridStep(top);
  const steps = Math.ceil((top * 0.999) / step);
  const x = (time) => right - ((now - time) / span) * (right - left);
  const y = (value) => lower - (value / (steps * step)) * (lower - upper);
  for (let i = 0; i <= steps; i++) {
    add(svg, "line", { class: "rule", x1: left, x2: right, y1: y(i * step), y2: y(i * step) });
    add(svg, "text", { x: left - 6, y: y(i * step) + 4, "text-anchor": "end" }, panel.format(i * step));
  }
  for (const [ago, anchor] of [[span, "start"], [span / 2, "middle"], [0, "end"]]) {
    add(svg, "text", { x: x(now - ago), y: height - 4, "text-anchor": anchor }, ago ? `${ago / 1000} s ago` : "now");
  }
  return { x, y };
}

function drawSeries(panel, svg, { name, spans }, { x, y }) {
  const group = add(svg, "g", { "data-series": name });
  group.style.color = colourOf(panel, name);
  const runs = [[]];
  for (const span of spans) span ? runs.at(-1).push(span) : runs.push([]);
  for (const run of runs.filter((r) => r.length)) {
    const edge = (side) => run.map((s) => `${x(s.time).toFixed(1)},${y(s[side]).toFixed(1)}`);
    if (panel.stacked && name !== panel.limit) {
      add(group, "polygon", { class: "area", points: [...edge("high"), ...edge("low").reverse()].join(" ") });
    }
    // The closing "h0" makes a lone point show as a dot.
    add(group, "path", { class: name === panel.limit ? "line limit" : "line", d: `M${edge("high").join("L")}h0` });
  }
}

function drawLegend(panel, list, series, values) {
  list.replaceChildren();
  for (const { name } of series) {
    const item = add(list, "li", { class: name === panel.limit ? "limit" : "" });
    add(item, "i").style.color = colourOf(panel, name);
    item.append(name.replaceAll("_", " "));
    add(item, "b", {}, values[name] === undefined ? "–" : panel.format(values[name]));
  }
  if (!series.length) add(list, "li", {}, "None in this period");
  else if (panel.limit && !series.some((s) => s.name === panel.limit)) add(list, "li", {}, `no ${panel.limit} set`);
}

function drawPanel(panel, history, now, span) {
  const section = document.getElementById(panel.id);
  const svg = section.querySelector("svg");
  const points = history.map((h) => ({ time: h.time, values: h.values[panel.id] ?? {} }));
  const series = seriesOf(panel, points);
  const heights = (list) => list.flatMap((s) => s.spans.map((span) => span?.high ?? 0));
  const layers = series.filter((s) => s.name !== panel.limit);
  const peak = Math.max(panel.floor, ...heights(layers));
  // A limit far above the load would flatten it, so there it shows only as a figure.
  const limits = series.filter((s) => s.name === panel.limit)
    .map(({ name, spans }) => ({ name, spans: spans.map((span) => (span?.high <= LIMIT_REACH * peak ? span : null)) }));

  svg.replaceChildren();
  const axes = drawAxes(panel, svg, Math.max(peak, ...heights(limits)), now, span);
  // Lower layers are drawn last, so that an empty layer does not paint over their edge.
  for (const s of [...layers.reverse(), ...limits]) drawSeries(panel, svg, s, axes);

  let shown = points.at(-1);
  if (pointerX !== null && shown) {
    const distance = (p) => Math.abs(axes.x(p.time) - pointerX);
    shown = points.reduce((best, p) => (distance(p) < distance(best) ? p : best));
    add(svg, "line", { class: "cursor", x1: axes.x(shown.time), x2: axes.x(shown.time), y1: 0, y2: axes.y(0) });
  }
  const values = shown?.values ?? {};
  section.querySelector("strong").textContent = Object.keys(values).length ? panel.headline(values) : "–";
  drawLegend(panel, section.querySelector("ul"), series, values);
}

// fillTable takes rows of cells. A cell is text, or [text, class].
function fillTable(id, headline, rows) {
  const section = document.getElementById(id);
  section.querySelector("strong").textContent = headline;
  section.querySelector("table").hidden = !rows.length;
  const body = section.querySelector("tbody");
  body.replaceChildren();
  for (const cells of rows) {
    const row = add(body, "tr");
    for (const [text, kind = ""] of cells.map((cell) => [cell].flat())) add(row, "td", { class: kind }, text);
  }
}

function drawTables() {
  const [before, after] = statuses;
  const { backends = [], limited_routes: routes = [] } = after?.servers[picker.value] ?? {};
  const rate = (backend, field) => {
    const was = before?.servers[picker.value]?.backends?.find((b) => b.name === backend.name);
    const elapsed = was && after.uptime_seconds - before.uptime_seconds;
    return elapsed > 0 ? count(Math.max(backend[field] - was[field], 0) / elapsed) : "–";
  };
  document.getElementById("backends").hidden = !backends.length;
  fillTable("backends", `${backends.filter((b) => b.state === "up").length} of ${backends.length} up`, backends.map((b) => [
    b.name, [b.state, b.state === "up" ? "good" : "bad"], count(b.active), count(b.idle), count(b.streams),
    rate(b, "requests"), rate(b, "failures"), count(b.failures),
  ]));
  fillTable("routes", routes.length || "None", routes.map((r) => [r.name, count(r.in_flight), count(r.limit)]));
}

function draw() {
  drawTables();
  const history = histories.get(picker.value) ?? [];
  const now = history.at(-1)?.time ?? 0;
  // The time axis widens as history gathers, so that a new page is not mostly blank.
  const span = [30_000, 60_000].find((s) => now - (history[0]?.time ?? 0) <= s) ?? WINDOW_MS;
  for (const panel of PANELS) drawPanel(panel, history, now, span);
}

// ---- Polling

const picker = document.getElementById("server");
const histories = new Map(); // by server: [{time, values by panel}], with no values for a gap
let previous = null; // the last scrape, or null after a failed one
let statuses = []; // the last two readings of /status.json, the older first
let pointerX = null;

function record(scrape) {
  for (const s of scrape?.samples.filter((s) => s.name === "http_open_connections") ?? []) {
    if (histories.has(s.labels.server_name)) continue;
    histories.set(s.labels.server_name, []);
    add(picker, "option", {}, s.labels.server_name);
  }
  picker.hidden = histories.size < 2;
  const time = scrape?.time ?? performance.now();
  for (const [server, history] of histories) {
    const interval = scrape && new Interval(server, previous, scrape);
    history.push({ time, values: interval ? Object.fromEntries(PANELS.map((p) => [p.id, p.read(interval)])) : {} });
    while (time - history[0].time > WINDOW_MS) history.shift();
  }
  previous = scrape;
}

function describeUptime(total) {
  const parts = [[total / 86_400, "d"], [(total / 3600) % 24, "h"], [(total / 60) % 60, "min"]];
  const first = parts.findIndex(([n]) => n >= 1);
  const shown = first < 0 ? [[total, "s"]] : parts.slice(first, first + 2);
  return `up ${shown.map(([n, unit]) => `${Math.floor(n)} ${unit}`).join(" ")}`;
}

function describeProcess(status, samples) {
  const figures = [
    ["process_resident_memory_bytes", (n) => `${count(n / 2 ** 20)} MiB resident`],
    ["process_open_fds", (n) => `${outOf(n, valueOf(samples, "process_max_fds"))} descriptors`],
    ["go_goroutines", (n) => `${count(n)} goroutines`],
  ].filter(([name]) => valueOf(samples, name)).map(([name, describe]) => describe(valueOf(samples, name)));
  return [status.version, describeUptime(status.uptime_seconds), ...figures].join(" · ");
}

async function poll() {
  const get = (path) => fetch(path, { cache: "no-store", signal: AbortSignal.timeout(10_000) });
  let scrape = null;
  let phase = "unreachable";
  try {
    const [reply, health, status] = await Promise.all([get("metrics"), get("health/ready"), get("status.json")]);
    if (!reply.ok) throw new Error(`/metrics answered ${reply.status}`);
    scrape = { time: performance.now(), samples: parse(await reply.text()) };
    statuses = [statuses[1], await status.json()];
    phase = (await health.json()).status;
    document.getElementById("process").textContent = describeProcess(statuses[1], scrape.samples);
  } catch (error) {
    console.warn(error);
  }
  document.body.dataset.phase = document.getElementById("phase").textContent = phase;
  record(scrape);
  draw();
  setTimeout(poll, POLL_MS);
}

for (const panel of PANELS) {
  const section = document.querySelector("template").content.firstElementChild.cloneNode(true);
  section.id = panel.id;
  section.querySelector("h2").textContent = panel.title;
  const svg = section.querySelector("svg");
  svg.setAttribute("aria-label", `${panel.title}, over time`);
  // One cursor runs through all the panels, which are equally wide.
  svg.onpointermove = (event) => ((pointerX = event.clientX - svg.getBoundingClientRect().left), draw());
  svg.onpointerleave = () => ((pointerX = null), draw());
  document.querySelector("main").append(section);
}
picker.onchange = window.onresize = draw;
poll();
