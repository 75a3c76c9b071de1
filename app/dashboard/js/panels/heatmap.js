import { binScale, timeFrame } from "../charts/axes.js";
import { Chart, color, drawRule, tipRow } from "../charts/chart.js";
import { onGrid } from "../data/analysis.js";
import { unitOf } from "../data/metadata.js";
import { byId, el } from "../dom.js";
import { counted, formatCount, formatValue } from "../format.js";
import { NO_STEPS, Panel, stepCaption } from "./panel.js";

const chart = new Chart(byId("heatmap-chart"));
const STOPS = ["heat-0", "heat-1", "heat-2", "heat-3"];
const SHADES = 64;
// Counts are estimates, which can leave a trace of a sample in a bin that had none.
const VISIBLE_COUNT = 0.05;

/** A function from 0..1 to a colour. */
function ramp() {
  const stops = STOPS.map((name) => color(name).match(/\d+/g).slice(0, 3).map(Number));
  const palette = Array.from({ length: SHADES }, (_, shade) => {
    const at = (shade / (SHADES - 1)) * (stops.length - 1);
    const i = Math.min(Math.floor(at), stops.length - 2);
    return `rgb(${stops[i].map((low, channel) => Math.round(low + (stops[i + 1][channel] - low) * (at - i)))})`;
  });
  return (fraction) => palette[Math.round(fraction * (SHADES - 1))];
}

function drawCells(plot, { starts, rows, step }, most) {
  const shade = ramp();
  const pixel = (value, scale) => Math.round(plot.valToPos(value, scale, true));
  const bins = rows.find(Boolean).counts.length;
  const heights = Array.from({ length: bins + 1 }, (_, edge) => pixel(edge, "y"));
  rows.forEach((row, i) => {
    const [left, right] = [pixel(starts[i], "x"), pixel(starts[i] + step, "x")];
    row?.counts.forEach((count, bin) => {
      if (count < VISIBLE_COUNT * Math.min(most, 1)) return;
      const [top, bottom] = [heights[bin + 1], heights[bin]];
      // On a linear ramp the tail, which is what matters, would be invisible.
      plot.ctx.fillStyle = shade(Math.log1p(count) / Math.log1p(most));
      plot.ctx.fillRect(left, top, right - left, bottom - top);
    });
  });
}

function render(state, { heatmap }) {
  if (!heatmap?.results.length) return NO_STEPS;
  const unit = unitOf(state.metric);
  const grid = onGrid(heatmap);
  const frame = timeFrame(grid, state);
  const { edges } = heatmap.results[0];
  const y = binScale(edges, heatmap.request.params.scale, "y");
  const most = Math.max(...heatmap.results.map(({ counts }) => Math.max(...counts)));
  const rule = state.threshold == null ? null : y.position(state.threshold);

  chart.show({
    ...frame.options,
    data: [frame.xs, frame.xs.map(() => 0)],
    series: [{}, { paths: () => null, points: { show: false } }],
    scales: { x: frame.scale, y: y.scale },
    axes: [frame.axis(), y.axis],
    cursor: { points: { show: false } },
    under: (plot) => drawCells(plot, grid, most),
    over: (plot) => rule != null && drawRule(plot, "y", rule),
    tip(index, plot) {
      const counts = grid.rows[index]?.counts;
      const title = el("header", {}, frame.title(index));
      if (!counts) return [title, "No samples"];
      // The keyboard has no height to point at, so it reads the fullest bin.
      const pointed = Math.min(
        Math.max(Math.floor(plot.posToVal(plot.cursor.top, "y")), 0),
        counts.length - 1,
      );
      const bin = plot.cursor.top < 0 ? counts.indexOf(Math.max(...counts)) : pointed;
      const name = `${formatValue(edges[bin])} – ${formatValue(edges[bin + 1], unit)}`;
      return [title, tipRow(name, formatCount(counts[bin]))];
    },
  });
  byId("heat-most").textContent = counted(Math.ceil(most), "sample");
  return { request: heatmap.request, caption: [unit, stepCaption(heatmap)] };
}

export const heatmap = new Panel("heatmap", ["heatmap"], render);
