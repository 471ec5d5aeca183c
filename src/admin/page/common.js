
// What every part of the page uses: elements, units, and the control API.

const $ = selector => document.querySelector(selector);
const sum = values => values.reduce((a, b) => a + b, 0);

// Strings become text nodes, so what a peer says is never read as markup.
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function scaled(value, step, units) {
  let at = 0;
  for (; value >= 999.5 && at < units.length - 1; at++) value /= step;
  return +value.toFixed(value < 10 ? 1 : 0) + units[at];
}
const count = value => scaled(value, 1000, ["", "k", "M", "G"]);
const bytes = value => scaled(value, 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
const rate = value => bytes(value) + "/s";
function time(seconds) {
  const [length, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([n]) => seconds >= 2 * n) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit}`;
}

const plural = (number, noun) => `${number} ${noun}${number == 1 ? "" : "s"}`;

// Leaves equal text alone, so that a selection in it lasts.
function setText(node, text) {
  if (node.textContent != text) node.textContent = text;
}

// Gives `list` one child for each item. A child is made once and then updated, so it keeps the focus.
function showRows(list, items, keyOf, make, update) {
  const old = new Map([...list.children].map(row => [row.key, row]));
  const rows = items.map(item => old.get(keyOf(item)) ?? Object.assign(make(item), { key: keyOf(item) }));
  const wanted = new Set(rows);
  const focused = document.activeElement;
  old.forEach(row => wanted.has(row) || row.remove());
  rows.forEach((row, at) => {
    if (list.children[at] != row) list.insertBefore(row, list.children[at] ?? null);
    update(row, items[at]);
  });
  // Moving or removing a row takes the focus from it.
  if (document.activeElement != focused) {
    (focused.isConnected ? focused : list.closest("section").querySelector("h2")).focus({ preventScroll: true });
  }
}

function say(note, text, isTrouble = false) {
  setText(note, text);
  note.classList.toggle("trouble", isTrouble);
}

// An event handler that runs `action`, and puts its failure in `note`.
const trying = (note, action) => async event => {
  event.preventDefault();
  try {
    await action();
  } catch (error) {
    say(note, error.message, true);
  }
};

const verb = (text, onclick) => element("button", { className: "verb", type: "button", onclick }, text);

// The token is kept for this origin and sent only by `api`. A cookie would go to every port of the host.
let token = null;

function signIn(newToken) {
  token = newToken;
  try {
    token ? localStorage.setItem("token", token) : localStorage.removeItem("token");
  } catch {}
  document.querySelectorAll(".private").forEach(node => node.hidden = !token);
  $("#sign-in").hidden = !!token;
  $("#stale").hidden = true;
}

function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) history.replaceState(null, "", location.pathname);
  let kept = null;
  try {
    kept = localStorage.getItem("token");
  } catch {}
  signIn(given ?? kept);
}

async function api(method, path, body) {
  const shown = token;
  const headers = { Authorization: `Bearer ${shown}`, "Content-Type": "application/json" };
  const request = { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(30000) };
  const response = await fetch(`api/v1/${path}`, request).catch(() => {
    throw new Error("the servent does not answer");
  });
  const answer = await response.json();
  if (response.status == 401 && shown == token) {
    signIn(null);
    $("#stale").hidden = false;
  }
  if (!response.ok) throw Object.assign(new Error(answer.error.message), { code: answer.error.code });
  return answer;
}

takeToken();
addEventListener("hashchange", takeToken);
$("#sign-out").onclick = () => {
  signIn(null);
  location.reload();
};
