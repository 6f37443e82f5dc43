// The charts of `enaam check --plot`: for each series, a typical day and its whole span.
"use strict";

const COLOURS = ["green", "blue", "amber", "violet", "red", "text"];

const styled = (lines) => lines.map((line, i) => ({ ...line, colour: COLOURS[i], shape: "hv" }));

function drawCharts() {
  for (const chart of JSON.parse($("data").textContent)) {
    const sun = chart.sun ? [{ ...chart.sun, colour: "grey", dash: "dot", shape: "hv" }] : [];
    const day = $(`${chart.id}-day`);
    drawChart(day, `A typical day, ${chart.unit}`, [...styled(chart.day), ...sun], { fixed: true })
      .then((plot) => Plotly.relayout(plot, { "xaxis.hoverformat": "%H:%M" }));
    drawChart($(`${chart.id}-span`), `The whole span, ${chart.unit}`, styled(chart.span));
  }
}

darkScheme.addEventListener("change", drawCharts);
drawCharts();
