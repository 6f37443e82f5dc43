// The dashboard's panel for one site.
"use strict";

const MARKS = { fault: "device fault", outage: "no grid", held: "held", shadow: "shadow mode" };

const tag = (kind, text) => element("span", { className: `tag ${kind}` }, text);

function showSite(site, network) {
  $("site-name").textContent = site?.name ?? "No site";
  if (!site) return;
  $("site-tags").replaceChildren(
    tag(site.state, site.state),
    ...site.marks.map((mark) => tag(mark, MARKS[mark])),
    element("span", { className: "muted" }, site.cluster ? `cluster ${site.cluster}` : "in no layout yet"),
  );
  const notes = site.notes.map((note) => element("p", { className: "stale" }, note));
  $("site-facts").replaceChildren(...notes, element("p", {}, [whoServes(site), ...site.facts].join(" ")), planLine(site, network));
  if (window.Plotly && changed("site charts", [site.id, site.bs, site.energy, site.hypervisor, site.ahead])) {
    drawSite(site, network);
  }
}

function whoServes(site) {
  if (site.host) return `Its users are with ${site.host}.`;
  if (site.guests.length) return `It also serves the users of ${site.guests.join(", ")}.`;
  return site.state === "awake" ? "It serves its own users." : "";
}

function planLine({ decision, has }, network) {
  if (!decision) return element("p", { className: "muted" }, "No plan has arrived for it yet.");
  const parts = [decision.host ? `sleep with ${decision.host} as host` : "stay awake"];
  if (decision.layers) parts.push(`${decision.layers} layer${decision.layers === 1 ? "" : "s"}`);
  if (decision.generator) parts.push(`${decision.generator} the generator`);
  if (has.server && decision.vms !== null) parts.push(`${decision.vms} VM${decision.vms === 1 ? "" : "s"}`);
  if (decision.floor_wh) parts.push(`battery at ${number(decision.floor_wh)} Wh or more`);
  return element("div", {},
    `Plan of ${clockText(decision.time_s + network.offset_s)}: ${parts.join(", ")}. `,
    element("p", { className: "muted" }, decision.reason));
}

// A line through one column of `history`, broken where steps are missing.
function historyLine(history, column, network, style) {
  const line = { time_s: [], values: [], ...style };
  history.time_s.forEach((time_s, i) => {
    const after_gap = time_s - history.time_s[i - 1] > 1.5 * network.step_s;
    for (const value of after_gap ? [null, history[column][i]] : [history[column][i]]) {
      line.time_s.push(time_s + network.offset_s);
      line.values.push(value);
    }
  });
  return line;
}

function drawSite(site, network) {
  const line = (history, column, name, colour, more) => historyLine(history, column, network, { name, colour, ...more });
  const forecast = line(site.bs, "forecast", "forecast", "violet", { dash: "dash", shape: "vh" });
  site.ahead.time_s.forEach((time_s, i) => {
    if (time_s <= site.bs.time_s.at(-1)) return;
    forecast.time_s.push(time_s + network.offset_s);
    forecast.values.push(site.ahead.forecast[i]);
  });
  const battery = line(site.energy, "battery_wh", "stored", "green", { fill: "tozeroy" });
  const level = (name, value, dash) => ({ name, dash, colour: "grey", time_s: battery.time_s, values: battery.time_s.map(() => value) });
  const limits = site.capacity_wh ? [level("full", site.capacity_wh, "dot"), level("reserve", site.reserve_wh, "dash")] : [];
  const options = { fixed: true };
  const steps = { shape: "vh", fill: "tozeroy" };
  const optional = [
    ["vms", site.has.server, "Running VMs", line(site.hypervisor, "vms", "VMs", "blue", steps)],
    ["layers", site.has.layers, "Layers awake", line(site.bs, "layers", "layers", "blue", steps)],
    ["generator", site.has.generator, "Generator", line(site.energy, "generator", "running", "red", steps)],
  ];
  for (const [id, shown] of optional) $(id).hidden = !shown;
  for (const [id, shown, title, series] of optional) if (shown) drawChart($(id), title, [series], options);
  drawChart($("load"), "Load", [
    line(site.bs, "carried", "carried", "grey", { dash: "dot", fill: "tozeroy", width: 0.7 }),
    line(site.bs, "offered", "own", "green"),
    line(site.bs, "estimate", "own, estimated", "green", { dash: "dot" }),
    forecast,
  ], options);
  drawChart($("battery"), "Battery, Wh", [battery, ...limits], options);
  drawChart($("supply"), "Power, W", [
    line(site.energy, "solar_w", "solar", "amber", { fill: "tozeroy" }),
    line(site.energy, "grid_w", "grid", "blue", { dash: "dash" }),
  ], options);
}

function clockText(local_s, more = {}) {
  const format = { timeZone: "UTC", hour: "2-digit", minute: "2-digit", ...more };
  return new Date(1000 * local_s).toLocaleString("en-GB", format);
}
