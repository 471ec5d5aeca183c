
// Searching and downloading, for a browser that has signed in.

const MAX_FILES_SHOWN = 500;

// The search on show: the servent's summary, how many results have been read, and those by file.
let search = null;
let downloads = [];

async function startSearch(query) {
  if (/^magnet:/i.test(query)) {
    await addDownload(query);
    say($("#search-note"), "The link is among the downloads.");
    return;
  }
  if (search?.summary.running) await api("POST", `searches/${search.summary.id}/stop`).catch(() => {});
  follow(await api("POST", "searches", { query }));
}

async function follow(summary) {
  const mine = search = { summary, read: 0, files: new Map() };
  drawResults();
  do {
    const page = await api("GET", `searches/${summary.id}?offset=${mine.read}`).catch(error => error);
    if (search != mine) return;
    if (page instanceof Error) {
      mine.summary.running = false;
      drawResults();
      return say($("#search-note"), page.message, true);
    }
    mine.summary = page;
    mine.read += page.results.length;
    for (const offer of page.results) {
      if (!mine.files.has(offer.file)) mine.files.set(offer.file, { ...offer, sources: 0 });
      mine.files.get(offer.file).sources++;
    }
    drawResults();
    if (page.running && mine.read == page.total) await new Promise(wake => setTimeout(wake, 400));
  } while (mine.summary.running || mine.read < mine.summary.total);
}

// Files stay in the order in which they came, so that a button never moves from under the pointer.
function drawResults() {
  const { summary, files } = search;
  const found = files.size ? plural(files.size, "file") : "nothing";
  const shown = files.size > MAX_FILES_SHOWN ? ` The first ${MAX_FILES_SHOWN} are shown.` : "";
  const unlinked = latest?.links.length === 0 ? " The servent has no links: connect to another below." : "";
  const state = summary.running ? `Searching for “${summary.query}”: ${found} so far.`
                                : `Found ${found} for “${summary.query}”.`;
  say($("#search-note"), state + shown + unlinked);
  $("#stop").hidden = !summary.running;
  markResults();
}

function markResults() {
  const states = new Map(downloads.map(download => [download.urn, download.state]));
  const files = [...search.files.values()].slice(0, MAX_FILES_SHOWN);
  showRows($("#results"), files, file => `${search.summary.id} ${file.file}`, makeResult, (row, file) => {
    const state = !file.magnet ? " · no hash, so it can't be fetched"
                : !states.has(file.urn) ? "" : states.get(file.urn) == "done" ? " · downloaded" : " · in the downloads";
    const folder = file.folder ? ` · in ${file.folder}` : "";
    setText(row.facts, `${bytes(file.size)} · ${plural(file.sources, "source")}${state}${folder}`);
  });
}

function makeResult({ name, magnet }) {
  const facts = element("small", {});
  const button = verb("Download", trying($("#downloads-note"), () => addDownload(magnet)));
  Object.assign(button, { ariaLabel: `Download ${name}`, hidden: !magnet });
  const about = element("div", {}, element("span", { className: "name" }, name), facts);
  return element("li", { facts }, about, element("div", {}, button));
}

// The servent adds the other sources that its searches have found.
async function addDownload(magnet) {
  await changeDownloads("POST", "downloads", { magnet });
}

async function changeDownloads(method, path, body) {
  await api(method, path, body);
  say($("#downloads-note"), "");
  await drawDownloads();
}

async function cancelDownload(id) {
  const { state, present } = downloads.find(download => download.id == id);
  if (state == "done" || !present || confirm(`Delete the ${bytes(present)} that have arrived?`)) {
    await changeDownloads("DELETE", `downloads/${id}`);
  }
}

function describe({ state, reason, present, size, bytes_per_second, sources, path }) {
  const amount = size == null ? "" : `${bytes(present)} of ${bytes(size)} · `;
  const active = sources.filter(source => source.state == "active").length;
  if (state == "done") return `${bytes(size ?? 0)} · done: ${path}`;
  if (state == "active") return `${amount}${rate(bytes_per_second)} from ${plural(active, "source")}`;
  const failed = state == "waiting" && sources.find(source => source.error);
  return `${amount}${state}: ${reason.message}${failed ? ` (${failed.address}: ${failed.error})` : ""}`;
}

function makeDownload({ id }) {
  const note = $("#downloads-note");
  const parts = {
    label: element("span", { className: "name" }),
    bar: element("progress", {}),
    facts: element("small", {}),
    toggle: verb("", trying(note, () => changeDownloads("POST", `downloads/${id}/${parts.toggle.value}`))),
    cancel: verb("", trying(note, () => cancelDownload(id))),
  };
  const about = element("div", {}, parts.label, parts.bar, parts.facts);
  return element("li", parts, about, element("div", {}, parts.toggle, parts.cancel));
}

function updateDownload({ label, bar, facts, toggle, cancel }, download) {
  const { state, reason, present, size } = download;
  const name = download.name ?? download.urn;
  const isStuck = ["no_sources", "no_links"].includes(reason?.code);
  setText(label, name);
  Object.assign(bar, { max: size || 1, value: state == "done" ? size || 1 : present, ariaLabel: name });
  say(facts, describe(download), reason?.code.startsWith("disk") ?? false);
  setText(toggle, state == "paused" ? "Resume" : isStuck ? "Retry" : "Pause");
  Object.assign(toggle, { value: state == "paused" || isStuck ? "resume" : "pause", hidden: state == "done" });
  setText(cancel, state == "done" ? "Clear" : "Cancel");
  cancel.title = state == "done" ? "Take it off this list. The file stays." : "Stop, and delete what has arrived.";
  for (const button of [toggle, cancel]) button.ariaLabel = `${button.textContent} ${name}`;
}

async function drawDownloads() {
  ({ downloads } = await api("GET", "downloads"));
  const done = downloads.filter(download => download.state == "done").length;
  const shown = downloads.length > MAX_FILES_SHOWN ? `; the newest ${MAX_FILES_SHOWN} are shown` : "";
  setText($("#download-count"), downloads.length ? `${downloads.length - done} to go, ${done} done${shown}` : "none yet");
  const newest = downloads.toReversed().slice(0, MAX_FILES_SHOWN);
  showRows($("#downloads"), newest, download => download.id, makeDownload, updateDownload);
  if (search) markResults();
}

async function watchDownloads() {
  if (token) await drawDownloads().catch(() => {});
  setTimeout(watchDownloads, 1000);
}

// After a reload, the servent's last search is on show again.
async function showLastSearch() {
  const last = (await api("GET", "searches")).searches.at(-1);
  if (last && !search) follow(last);
}

$("#search").onsubmit = trying($("#search-note"), () => startSearch($("#query").value.trim()));
$("#stop").onclick = trying($("#search-note"), async () => {
  await api("POST", `searches/${search.summary.id}/stop`);
  $("#query").focus();
});
watchDownloads();
if (token) showLastSearch().catch(() => {});
