// The charts of a comparison. The baseline comes first, and then the policy in the headline.
"use strict";

const data = JSON.parse($("data").textContent);
const COLOURS = ["grey", "green", "blue", "amber", "violet", "red", "text"];
const PATTERNS = ["dash", "solid", "dot", "dashdot", "longdash", "longdashdot"];

function lines(key) {
  return data.lines.map((line, i) => ({
    name: line.name,
    time_s: line.time_s,
    values: line[key],
    colour: COLOURS[i % COLOURS.length],
    dash: PATTERNS[i % PATTERNS.length],
  }));
}

function drawCharts() {
  const options = { keyed: false };
  $("legend").replaceChildren(...lines("cost").map(chartKey));
  drawChart($("cost"), `Cost so far, ${data.currency}`, lines("cost"), options);
  drawChart($("served"), `${data.work} served, %`, lines("served_percent"), { ...options, fromZero: false });
  drawChart($("power"), "Power used, kW", lines("power_kw"), options);
  drawChart($("grid"), "Grid power, kW", lines("grid_kw"), options);
}

darkScheme.addEventListener("change", drawCharts);
drawCharts();
