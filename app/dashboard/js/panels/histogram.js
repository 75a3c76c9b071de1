import { binScale, countAxis, countScale } from "../charts/axes.js";
import { bars, Chart, color, drawRule, tipRow } from "../charts/chart.js";
import { unitOf } from "../data/metadata.js";
import { byId, el } from "../dom.js";
import { formatCount, formatShare, formatValue } from "../format.js";
import { Panel } from "./panel.js";

const chart = new Chart(byId("histogram-chart"));

function render(state, { histogram }) {
  if (!histogram.results.length) return { message: "No samples in this range." };
  const unit = unitOf(state.metric);
  const { edges, counts, count } = histogram.results[0];
  const { scale } = histogram.request.params;
  const x = binScale(edges, scale, "x");
  const rule = state.threshold == null ? null : x.position(state.threshold);
  const isOver = (bin) => state.threshold != null && edges[bin] > state.threshold;
  const side = (over) => counts.map((value, bin) => (isOver(bin) === over ? value : null));

  chart.show({
    data: [counts.map((_, bin) => bin + 0.5), side(false), side(true)],
    series: [{}, bars(color("accent", 0.85)), bars(color("worse", 0.85))],
    scales: { x: x.scale, y: countScale },
    axes: [x.axis, countAxis()],
    cursor: { points: { show: false } },
    over: (plot) => rule != null && drawRule(plot, "x", rule),
    tip: (bin) => [
      el("header", {}, `${formatValue(edges[bin])} – ${formatValue(edges[bin + 1], unit)}`),
      tipRow("Samples", formatCount(counts[bin])),
      tipRow("Share", formatShare(counts[bin] / count)),
    ],
  });
  return { request: histogram.request, caption: [unit, `samples in ${scale} bins`] };
}

export const histogram = new Panel("histogram", ["histogram"], render);
