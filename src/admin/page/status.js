
// The limits, the charts and the links: what `/status` gives to anyone.

const SECONDS = 60;
const MAX_ROWS = 500;
const COLOURS = ["#2f7fd0", "#e08a1e", "#2f9e6e", "#cf4b4b", "#8e66c9", "#8a857a"];

const total = (status, field) => sum(Object.values(status.traffic).map(kind => kind[field]));
const CHARTS = [
  { title: "Messages", format: count,
    counters: status => ({ in: total(status, "messages_in"), out: total(status, "messages_out") }) },
  { title: "Traffic", format: bytes,
    counters: status => ({ in: total(status, "bytes_in"), out: total(status, "bytes_out"),
                           uploads: status.transfers.uploaded_bytes }) },
  { title: "Drops", format: count, counters: status => status.drops, onlySeen: true },
];

const COLUMNS = [
  { title: "Address", key: "address", text: true },
  { title: "Agent", key: "agent", text: true },
  { title: "Role", key: "role", text: true },
  { title: "State", key: "congested", text: true, format: congested => congested ? "congested" : "flowing" },
  { title: "Age", key: "age_seconds", format: time },
  { title: "In", key: "bytes_in_per_second", format: rate },
  { title: "Out", key: "bytes_out_per_second", format: rate },
  { title: "Window", key: "window_bytes", format: bytes },
  { title: "Round trip", key: "round_trip_ms", format: ms => scaled(ms, 1000, [" ms", " s"]) },
  { title: "Queue", key: "queued_bytes", format: bytes },
  { title: "Drops", key: "drops", format: count },
  { title: "Duplicates", key: "duplicate_share", format: share => Math.round(100 * share) + "%" },
];

let latest = null;
let order = { key: "congested", sign: -1 };

function addSample(chart, status) {
  const [now, before] = [chart.counters(status), chart.counters(latest)];
  const seconds = status.uptime_seconds - latest.uptime_seconds;
  const rates = Object.keys(now).map(name => [name, Math.max(0, now[name] - before[name]) / seconds]);
  chart.samples.push({ at: status.uptime_seconds, rates: Object.fromEntries(rates) });
  chart.samples = chart.samples.filter(sample => sample.at >= status.uptime_seconds - SECONDS);
}

// The next of 2, 4, 6, 8, 10, 20, ... in the value's own unit, so that the axis has round labels.
function roundUp(value, step) {
  const unit = step ** Math.floor(Math.log(value) / Math.log(step));
  const grain = 2 * unit * 10 ** Math.floor(Math.log10(value / unit));
  return grain * Math.ceil(value / grain);
}

function drawChart({ canvas, legend, samples, format, onlySeen }) {
  const [width, height, left, pad] = [canvas.clientWidth, canvas.clientHeight, 54, 8];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);

  const last = samples.at(-1) ?? { rates: {} };
  const peak = name => Math.max(...samples.map(sample => sample.rates[name]));
  const names = Object.keys(last.rates).filter(name => !onlySeen || peak(name) > 0);
  const top = roundUp(Math.max(2, ...names.map(peak)), format == bytes ? 1024 : 1000);
  const x = at => width - (width - left) * (last.at - at) / SECONDS;
  const y = value => height - pad - (height - 2 * pad) * value / top;

  const style = getComputedStyle(document.body);
  Object.assign(pen, { font: "11px system-ui", textAlign: "right", textBaseline: "middle", lineWidth: 2 });
  for (const level of [0, top / 2, top]) {
    pen.fillStyle = style.getPropertyValue("--rule");
    pen.fillRect(left, y(level), width, 1);
    pen.fillStyle = style.getPropertyValue("--faint");
    pen.fillText(format(level), left - 6, y(level));
  }
  legend.replaceChildren(...names.map((name, at) => {
    const colour = pen.strokeStyle = COLOURS[at % COLOURS.length];
    // Equal figures are common, and a solid line would hide the one before it.
    pen.setLineDash(at % 2 ? [6, 4] : []);
    pen.beginPath();
    samples.forEach(sample => pen.lineTo(x(sample.at), y(sample.rates[name])));
    pen.stroke();
    const swatch = element("i", { style: `background: ${colour}` });
    return element("span", {}, swatch, `${name.replaceAll("_", " ")} ${format(last.rates[name])}`);
  }));
  if (!names.length) legend.append("none");
}

function makeLinkRow({ address }) {
  const note = $("#links-note");
  const ip = address.replace(/:\d+$/, "").replace(/[[\]]/g, "");
  const disconnect = verb("Disconnect", trying(note, async () => {
    await api("DELETE", `links/${encodeURIComponent(address)}`);
    say(note, `Disconnected from ${address}.`);
  }));
  const block = verb("Block", trying(note, async () => {
    await api("POST", "blocks", { range: ip });
    say(note, `Blocked ${ip}.`);
    await drawBlocks();
  }));
  disconnect.ariaLabel = `Disconnect ${address}`;
  block.ariaLabel = `Block ${ip}`;
  const figures = COLUMNS.map(({ text }) => element("td", { className: text ? "text" : "" }));
  const row = element("tr", { figures }, ...figures);
  // Beside the address, where a phone shows them without a swipe.
  if (token) figures[0].after(element("td", { className: "actions" }, disconnect, block));
  return row;
}

async function drawBlocks() {
  const { blocks } = await api("GET", "blocks");
  const note = $("#links-note");
  const make = range => {
    const unblock = verb("Unblock", trying(note, async () => {
      await api("DELETE", `blocks/${encodeURIComponent(range)}`);
      say(note, `Unblocked ${range}.`);
      await drawBlocks();
    }));
    unblock.ariaLabel = `Unblock ${range}`;
    return element("li", {}, element("span", { className: "name" }, `${range} is blocked`), unblock);
  };
  showRows($("#blocks"), blocks, range => range, make, () => {});
}

function drawLinks() {
  const compare = new Intl.Collator("en", { numeric: true }).compare;
  const by = (a, b) => typeof a == "string" ? compare(a, b) : a - b;
  const links = latest.links.toSorted((a, b) =>
    order.sign * by(a[order.key], b[order.key]) || compare(a.address, b.address));
  const keyOf = link => `${link.address} ${token ? "with" : "without"} buttons`;
  showRows($("tbody"), links.slice(0, MAX_ROWS), keyOf, makeLinkRow, (row, link) => {
    row.className = link.congested ? "congested" : "";
    COLUMNS.forEach(({ key, format = String }, at) =>
      setText(row.figures[at], link[key] == null ? "–" : format(link[key])));
  });

  const shown = links.length > MAX_ROWS ? `; the first ${MAX_ROWS} are shown` : "";
  $("#count").textContent = `${links.length}, ${links.filter(link => link.congested).length} congested${shown}`;
  for (const { key, header } of COLUMNS) {
    header.ariaSort = key != order.key ? null : order.sign > 0 ? "ascending" : "descending";
  }
}

function drawSummary({ version, mode, listen, uptime_seconds, limits, reachability: { tcp, udp, advice } }) {
  $("#about").textContent = `${version} · ${mode} · ${listen.join(", ")} · up ${time(uptime_seconds)}` +
    ` · TCP ${tcp}, UDP ${udp}`;
  $("#advice").hidden = !advice;
  setText($("#advice"), `${tcp == "unknown" ? "We don't know yet whether others can reach us." :
    `Others can't reach us by ${tcp == "open" ? "UDP" : "TCP"}.`} ${advice}`);
  $("#limits").replaceChildren(...Object.entries(limits).map(([name, { used, limit }]) => {
    const format = name.includes("bytes") ? bytes : count;
    return element("div", {},
      element("small", {}, name.replace("_bytes", "").replaceAll("_", " ")),
      `${format(used)} of ${format(limit)}`,
      element("meter", { max: limit || 1, high: 0.9 * limit, value: used }));
  }));
}

async function refresh() {
  let status = null;
  try {
    status = await (await fetch("status", { signal: AbortSignal.timeout(5000) })).json();
  } catch {}
  setTimeout(refresh, 1000);
  $("#lost").hidden = status != null;
  if (!status) return;

  const sameRun = latest && status.uptime_seconds > latest.uptime_seconds;
  CHARTS.forEach(chart => sameRun ? addSample(chart, status) : chart.samples = []);
  latest = status;
  drawSummary(status);
  CHARTS.forEach(drawChart);
  drawLinks();
  if (token) drawBlocks().catch(() => {});
}

for (const chart of CHARTS) {
  Object.assign(chart, { canvas: element("canvas", {}), legend: element("div", { className: "legend" }) });
  const title = element("h2", {}, `${chart.title} `, element("span", {}, "a second, over the last minute"));
  $("#charts").append(element("section", {}, title, chart.canvas, chart.legend));
}
for (const column of COLUMNS) {
  const onclick = () => {
    const first = column.text && !column.format ? 1 : -1;
    order = { key: column.key, sign: order.key == column.key ? -order.sign : first };
    if (latest) drawLinks();
  };
  const button = element("button", { onclick }, column.title);
  column.header = element("th", { className: column.text ? "text" : "" }, button);
  $("thead tr").append(column.header);
}
COLUMNS[0].header.after(element("td", { className: "private", hidden: !token }));
$("#connect").onsubmit = trying($("#links-note"), async () => {
  const address = $("#address").value.trim();
  say($("#links-note"), `Calling ${address}…`);
  await api("POST", "links", { address });
  say($("#links-note"), `Linked to ${address}.`);
  $("#address").value = "";
});
refresh();
