// The live page. It asks the server for everything once a second, and draws what has changed.
"use strict";

const POLL_MS = 1000;
const TIMEOUT_MS = 10000;
const MAX_ROWS = 50;
const MAX_EVENTS = 100;
const STATES = ["awake", "asleep", "stale", "down", "waiting"];

// The network, the site and the time in view are in the address, so that a link can name them.
const wanted = new URLSearchParams(location.hash.slice(1));
const view = { have: "", layout: null, order: [], body: null, faultsOnly: false, lost: false, asked: 0 };

const map = new SiteMap($("map"), {
  paint: paintSites,
  describe: (index) => `${view.layout.name[index]}: ${stateText(index)}`,
  pick: (index) => choose("site", view.layout.id[index]),
});

function choose(key, value) {
  if (key === "network") wanted.delete("site");
  if (value) wanted.set(key, value);
  else wanted.delete(key);
  history.replaceState(null, "", `#${wanted}`);
  refresh();
}

async function refresh() {
  const query = new URLSearchParams([...wanted, ["have", view.have]]);
  const turn = ++view.asked;
  let body = null;
  try {
    const response = await fetch(`api/state?${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (response.ok) body = await response.json();
    else if (response.status === 400) for (const key of ["at", "days"]) wanted.delete(key);
  } catch {
    // The page says so below.
  }
  if (turn !== view.asked) return;
  view.lost = !body;
  if (body?.layout) {
    view.layout = body.layout;
    view.order = [...body.layout.id.keys()].sort((a, b) => byName(body.layout.name[a], body.layout.name[b]));
    if (body.network.name !== view.body?.network?.name) map.zoom = 1;
    map.setSites(body.layout);
  }
  if (body) Object.assign(view, { body, have: body.have ?? "" });
  if (body?.network && !body.site && wanted.has("site") && !body.history?.is_past && view.layout.id.length) wanted.delete("site");
  show();
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

function show() {
  const network = view.body?.network;
  showConnection(network);
  for (const part of document.querySelectorAll(".split")) part.hidden = !network;
  showAnswer(network);
  if (!network) return;
  showHeader(network);
  showAlerts();
  showTravel(network);
  showLegend(network);
  map.selected = view.layout.id.indexOf(view.body.site?.id);
  if (changed("map", [view.have, network.states, network.hosts, network.marks, map.selected])) map.draw();
  showSite(view.body.site, network);
  showFeed(network);
  showTable(network);
}

function showConnection(network) {
  const { connected, problem, dropped = {} } = view.body ?? {};
  const severe = [];
  if (view.lost) severe.push("No answer from the dashboard's server: the run has ended, or the link is down. This is the last that it sent.");
  else if (!connected) severe.push("Lost the broker, and trying again. This is the last that it sent.");
  else if (problem) severe.push(`Nothing arrives, because ${problem}.`);
  const mild = [];
  if (network?.active_faults.length) mild.push(`Injected faults in force: ${network.active_faults.join(", ")}.`);
  if (network?.offline_controllers.length) mild.push(`Controllers offline: ${network.offline_controllers.join(", ")}.`);
  if (dropped["over-limit"]) mild.push("The broker holds more sites or networks than one dashboard keeps. Give --network.");
  const causes = Object.entries(dropped).map(([cause, count]) => `${number(count)} ${cause}`);
  $("dropped").textContent = causes.length ? `· Messages dropped: ${causes.join(", ")}` : "";
  if (!changed("alerts", [severe, mild])) return;
  document.body.classList.toggle("outdated", severe.length > 0);
  $("link").className = `tag ${severe.length ? "lost" : "live"}`;
  $("link").textContent = view.lost ? "✗ No server" : !connected ? "✗ No broker" : problem ? "✗ Refused" : "● Connected";
  const alert = (className) => (text) => element("p", { className }, text);
  $("alerts").replaceChildren(...severe.map(alert("alert severe")), ...mild.map(alert("alert")));
}

function showAlerts() {
  const { alerts, alert_count, history } = view.body;
  const lines = alerts.map((text) => `Alert: ${text}.`);
  if (alert_count > alerts.length) lines.push(`And ${number(alert_count - alerts.length)} more alerts.`);
  if (history?.problem) lines.push(`The history is not being kept: ${history.problem}.`);
  if (!changed("open alerts", lines)) return;
  $("open-alerts").replaceChildren(...lines.map((text) => element("p", { className: "alert severe" }, text)));
}

function showTravel(network) {
  const { history } = view.body;
  $("travel").hidden = !history;
  if (!history) return;
  if (document.activeElement !== $("at")) $("at").value = stamp(network.time_s + network.offset_s).slice(0, 16);
  $("days").value = wanted.get("days") ?? "1";
  $("now").ariaPressed = !history.is_past;
  const gap = history.is_past && network.states.every((state) => STATES[state] === "stale");
  const since = history.first_s && clockText(history.first_s + network.offset_s, { day: "numeric", month: "short", year: "numeric" });
  const kept = since ? `The history begins on ${since}.` : "";
  $("when").textContent = gap ? `Nothing was recorded at this time. ${kept}` : history.is_past ? "This is the past." : kept;
}

function travel(by_s) {
  const { time_s, offset_s } = view.body.network;
  choose("at", stamp(time_s + offset_s + by_s).slice(0, 16));
}

function showHeader(network) {
  const names = view.body.networks;
  document.title = `${network.name} · enaam`;
  $("name").textContent = names.length > 1 ? "" : network.name;
  $("networks").hidden = names.length < 2;
  if (changed("networks", [names, network.name])) {
    $("networks").replaceChildren(...names.map((name) => element("option", { selected: name === network.name }, name)));
  }
  const day = { weekday: "short", day: "numeric", month: "short", year: "numeric" };
  const speed = network.speed === 1 ? "" : ` · ${network.speed.toLocaleString("en")}× speed`;
  $("clock").textContent = network.time_s ? `${clockText(network.time_s + network.offset_s, day)} ${network.timezone}${speed}` : "";
}

function showAnswer(network) {
  const answer = network?.answer;
  $("generated").hidden = !view.body?.generated;
  $("basis").hidden = !answer;
  $("basis").textContent = answer?.basis === "simulated" ? "Simulated" : "Estimate";
  if (changed("answer", [Boolean(network), answer?.headline, answer?.note, answer?.cards])) {
    const waiting = network ? "No savings to show yet." : "Waiting for a network.";
    const why = network ? "They come after the first whole step." : "No site or controller has published on this broker yet.";
    $("headline").textContent = answer?.headline ?? waiting;
    $("note").textContent = answer?.note ?? why;
    $("cards").replaceChildren(...(answer?.cards ?? []).map(card));
  }
  if (!network || !window.Plotly || !changed("power", [answer?.time_s, answer?.power_kw])) return;
  const line = (column, style) => historyLine(answer, column, network, style);
  drawChart($("power"), "Network power, kW", !answer ? [] : [
    line("power_kw", { name: answer.policy, colour: "green", fill: "tozeroy" }),
    line("baseline_power_kw", { name: "always-on", colour: "grey", dash: "dash" }),
  ], { fixed: true });
}

function card({ label, value, unit, baseline, change, tone }) {
  return element("div", { className: "card" },
    element("span", { className: "muted" }, label),
    element("span", { className: "value" }, `${value} `, element("small", {}, unit)),
    element("b", { className: tone }, change),
    element("span", { className: "muted" }, `always-on: ${baseline} ${unit}`));
}

function showLegend(network) {
  const counts = STATES.map(() => 0);
  for (const state of network.states) counts[state]++;
  const marks = Object.values(network.marks).flat();
  const keys = STATES.map((state, i) => [state, counts[i], state]).filter(([state, count]) => count || state !== "waiting");
  for (const [mark, text] of Object.entries(MARKS)) {
    const count = marks.filter((each) => each === mark).length;
    if (count) keys.push([markGlyph(mark), count, text]);
  }
  if (!changed("legend", keys)) return;
  $("legend").replaceChildren(...keys.map(([glyph, count, text]) =>
    element("span", { className: "key" }, glyphIcon(glyph), `${number(count)} ${text}`)));
}

function markGlyph(mark) {
  return mark === "fault" || mark === "outage" ? "trouble" : "manual";
}

function stateText(index) {
  const { states, marks } = view.body.network;
  return [STATES[states[index]], ...(marks[index] ?? []).map((mark) => MARKS[mark])].join(", ");
}

function paintSites(pen, points, radius) {
  const network = view.body?.network;
  if (!network) return;
  pen.strokeStyle = pen.fillStyle = colour("blue");
  pen.lineWidth = Math.min(radius / 6, 1.4);
  pen.globalAlpha = radius > 4 ? 1 : 0.55;
  network.hosts.forEach((host, guest) => {
    if (radius > 2 && points[host] && points[guest]) paintArrow(pen, points[guest], points[host], radius);
  });
  pen.globalAlpha = 1;
  // However far out the map is, a site in trouble stays large enough to find.
  const large = Math.max(radius, network.states.filter((state) => state === 2 || state === 3).length > 200 ? 0 : 4.5);
  for (const state of [4, 1, 0, 2, 3]) {
    const own = points.filter((point, i) => point && network.states[i] === state);
    paintGlyphs(pen, STATES[state], own, state === 2 || state === 3 ? large : radius);
  }
  for (const glyph of ["manual", "trouble"]) {
    const own = points.filter((point, i) => point && network.marks[i]?.some((mark) => markGlyph(mark) === glyph));
    paintGlyphs(pen, glyph, own, own.length > 200 ? radius : Math.max(radius, 4));
  }
}

function paintArrow(pen, from, to, radius) {
  const length = Math.hypot(to[0] - from[0], to[1] - from[1]);
  if (length < 2.4 * radius) return;
  const [dx, dy] = [(to[0] - from[0]) / length, (to[1] - from[1]) / length];
  const back = (by, aside = 0) => [to[0] - dx * by - dy * aside, to[1] - dy * by + dx * aside];
  const [tip, head] = [1.25 * radius, 0.9 * radius];
  pen.beginPath();
  pen.moveTo(...back(length - 0.7 * radius));
  pen.lineTo(...back(tip + head));
  pen.stroke();
  pen.beginPath();
  for (const point of [back(tip), back(tip + head, 0.45 * head), back(tip + head, -0.45 * head)]) pen.lineTo(...point);
  pen.fill();
}

function siteButton(id, name) {
  const onclick = () => {
    choose("site", id);
    map.reveal(view.layout.id.indexOf(id));
    $("site").scrollIntoView({ block: "nearest" });
  };
  return element("button", { className: "plain", onclick, value: id }, name);
}

// Replace a list's rows, and keep the keyboard's focus on the same site.
function replaceRows(list, rows) {
  const focused = list.contains(document.activeElement) && document.activeElement.value;
  list.replaceChildren(...rows);
  [...list.querySelectorAll("button")].find((button) => button.value === focused)?.focus({ preventScroll: true });
}

function showFeed(network) {
  $("show-all").ariaPressed = !view.faultsOnly;
  $("show-faults").ariaPressed = view.faultsOnly;
  $("show-faults").textContent = `Faults (${network.faults.length})`;
  const faults = network.faults.map((event) => ({ ...event, fault: true }));
  const events = view.faultsOnly ? faults : [...faults, ...network.decisions].sort((a, b) => b.time_s - a.time_s);
  // The list holds still for a reader who has scrolled down it.
  if ($("feed").scrollTop > 0 || !changed("feed", events)) return;
  const rows = events.slice(0, MAX_EVENTS).map((event) => element("li", {},
    element("time", {}, event.time_s ? clockText(event.time_s + network.offset_s, { weekday: "short" }) : ""),
    element("span", {},
      event.fault ? element("b", { className: "stale", title: "Fault" }, "▲ ") : null,
      event.site && siteButton(event.site, event.name), ` ${event.text}`,
      element("p", { className: "muted" }, event.reason))));
  replaceRows($("feed"), rows.length ? rows : [element("li", { className: "empty" }, "Nothing yet.")]);
}

function showTable(network) {
  const { id, name, cluster } = view.layout;
  const words = $("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const text = (i) => `${name[i]} ${id[i]} ${cluster[i] ?? ""} ${stateText(i)}`.toLowerCase();
  const found = words.length ? view.order.filter((i) => words.every((word) => text(i).includes(word))) : view.order;
  const troubled = (i) => [2, 3].includes(network.states[i]) || network.marks[i]?.some((mark) => mark !== "shadow");
  const rows = [...found.filter(troubled), ...found.filter((i) => !troubled(i))].slice(0, MAX_ROWS).map((i) =>
    [id[i], name[i], STATES[network.states[i]], stateText(i), name[network.hosts[i]], cluster[i], i === map.selected]);
  const cut = found.length > MAX_ROWS ? `${MAX_ROWS} of ${number(found.length)} sites. ` : "";
  $("more").textContent = found.length ? `${cut}Those in trouble come first.` : "No site matches.";
  if (!changed("table", rows)) return;
  replaceRows($("sites"), rows.map(([site, label, state, status, host, group, ariaCurrent]) => element("tr", { ariaCurrent },
    element("th", { scope: "row" }, siteButton(site, label)),
    element("td", {}, glyphIcon(state), ` ${status}`),
    element("td", {}, host),
    element("td", {}, group))));
}

function showFaultsOnly(only) {
  view.faultsOnly = only;
  $("feed").scrollTop = 0;
  show();
}

function redraw() {
  lastSeen.clear();
  if (view.body) show();
}

$("networks").onchange = (event) => choose("network", event.target.value);
$("search").oninput = show;
$("at").onchange = (event) => event.target.value >= "1971" && choose("at", event.target.value);
$("days").onchange = (event) => choose("days", event.target.value);
$("earlier").onclick = () => travel(-3600);
$("later").onclick = () => travel(3600);
$("now").onclick = () => choose("at", "");
$("show-all").onclick = () => showFaultsOnly(false);
$("show-faults").onclick = () => showFaultsOnly(true);
darkScheme.addEventListener("change", redraw);
addEventListener("load", redraw);
poll();
