// The report of one run: its charts, its map and its table of sites.
"use strict";

const MAX_ROWS = 100;
const data = JSON.parse($("data").textContent);
const sites = data.sites;
const COLUMNS = [
  ["name", "Site", (name) => name],
  ["asleep", "Asleep", (share) => `${number(100 * share)}%`],
  ["offered", "Mean load", (load) => number(load, 2)],
  ["consumed_kwh", "Used, kWh", (kwh) => number(kwh, 2)],
  ["grid_kwh", "Grid, kWh", (kwh) => number(kwh, 2)],
  ["solar_kwh", "Solar, kWh", (kwh) => number(kwh, 2)],
  ["layers", "Layers awake", (mean) => number(mean, 1)],
  ["fuel_l", "Fuel, l", (litres) => number(litres, 1)],
  ["uncovered", "Steps unserved", (steps) => number(steps)],
  ["cluster", "Cluster", (name) => name],
].filter(([key]) => key in sites);
const sorting = { key: "name", sign: 1 };

function drawCharts() {
  const line = (key, name, colour, more) => ({ time_s: data.time_s, values: data[key], name, colour, ...more });
  const pair = (key, more) => [
    line(key, data.policy, "green", more), line(`baseline_${key}`, "always-on", "grey", { dash: "dash" })];
  const filled = { fill: "tozeroy" };
  const options = { bands: data.faults };
  const down = data.down.some(Boolean) ? [line("down", "down", "red", { dash: "dash" })] : [];
  drawChart($("power"), "Power used, kW", pair("power_kw", filled), options);
  drawChart($("served"), `${data.work} served, %`, pair("served_percent"), { ...options, fromZero: false });
  drawChart($("grid"), "Grid power, kW", pair("grid_kw", filled), options);
  drawChart($("asleep"), "Sites asleep", [line("asleep", "asleep", "blue", filled), ...down], options);
  const spilled = data.spilled_kw ? [line("spilled_kw", "spilled", "grey", { dash: "dot" })] : [];
  drawChart($("solar"), "Solar power, kW", [line("solar_kw", "available", "amber", filled), ...spilled], options);
  if (data.running) drawChart($("generators"), "Generators running", [line("running", "running", "red", filled)], options);
  drawChart($("battery"), "Batteries, % full", [line("battery_percent", "stored", "green", filled)], options);
  if (data.layers) drawChart($("layers"), "Layers awake", [line("layers", "awake", "blue", filled)], options);
  if (data.generator_kw) drawChart($("generators"), "Generators, kW", [line("generator_kw", "made", "red", filled)], options);
}

// Each site is a dial, filled for the share of the time that it slept.
function paintDials(pen, points, radius) {
  const r = 1.25 * radius;
  pen.fillStyle = pen.strokeStyle = colour("blue");
  pen.lineWidth = Math.min(r / 7, 1.3);
  points.forEach(([x, y], i) => {
    pen.beginPath();
    circle(pen, x, y, r);
    pen.stroke();
    pen.beginPath();
    pen.moveTo(x, y);
    pen.arc(x, y, r, -TURN / 4, TURN * (sites.asleep[i] - 0.25));
    pen.fill();
  });
  paintGlyphs(pen, "down", points.filter((_, i) => sites.uncovered[i]), Math.max(0.7 * radius, 3));
}

const map = new SiteMap($("map"), {
  paint: paintDials,
  describe: (i) => `${sites.name[i]}: asleep ${number(100 * sites.asleep[i])}% of the time`,
  pick: (i) => {
    $("search").value = sites.name[i];
    select(i);
  },
});

function select(index) {
  map.selected = index;
  map.draw();
  showTable();
}

function showTable() {
  const { key, sign } = sorting;
  const word = $("search").value.trim().toLowerCase();
  const compare = typeof sites[key][0] === "string" ? byName : (a, b) => a - b;
  const found = [...sites.name.keys()]
    .filter((i) => `${sites.name[i]} ${sites.cluster[i]}`.toLowerCase().includes(word))
    .sort((a, b) => sign * compare(sites[key][a], sites[key][b]));
  $("sites").replaceChildren(...found.slice(0, MAX_ROWS).map((i) => {
    const onclick = () => {
      map.reveal(i);
      select(i);
    };
    return element("tr", { ariaCurrent: i === map.selected },
      element("th", { scope: "row" }, element("button", { className: "plain", onclick }, sites.name[i])),
      ...COLUMNS.slice(1).map(([column, , show]) => element("td", {}, sites[column][i] === null ? "unknown" : show(sites[column][i]))));
  }));
  [...$("columns").children].forEach((heading, i) => {
    heading.ariaSort = COLUMNS[i][0] !== key ? null : sign > 0 ? "ascending" : "descending";
  });
  const cut = found.length > MAX_ROWS ? `${MAX_ROWS} of ${number(found.length)} sites. ` : "";
  $("more").textContent = found.length ? `${cut}Click a heading to sort.` : "No site matches.";
}

function sortBy(key) {
  sorting.sign = sorting.key === key ? -sorting.sign : typeof sites[key][0] === "string" ? 1 : -1;
  sorting.key = key;
  showTable();
}

$("columns").append(...COLUMNS.map(([key, label]) =>
  element("th", {}, element("button", { className: "plain", onclick: () => sortBy(key) }, label))));
$("search").oninput = showTable;
darkScheme.addEventListener("change", drawCharts);
map.setSites(sites);
showTable();
drawCharts();
