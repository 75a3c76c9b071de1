// Scales and axes that the charts share.

import uPlot from "../../vendor/uplot/uPlot.esm.js";
import { clock, formatTicks } from "../format.js";
import { update } from "../state.js";
import { color } from "./chart.js";

// One width for all, so that charts over the same times line up.
const Y_AXIS_WIDTH = 52;
const HOURS = [1, 2, 3, 6, 12, ...[1, 2, 4, 7, 15, 30, 60, 90, 180, 365, 3650].map((days) => days * 24)];

export const axis = (options) => ({
  font: '11px "Inter", system-ui, sans-serif',
  stroke: color("muted"),
  grid: { stroke: color("grid"), width: 1 },
  ticks: { show: false },
  gap: 6,
  size: 26,
  ...options,
});

const yAxis = (options) =>
  axis({ size: Y_AXIS_WIDTH, space: 36, values: (_, ticks) => formatTicks(ticks), ...options });

/** At most about `most` round values from `low` to `high`. */
function roundTicks(low, high, most, log) {
  const within = (values) => values.filter((value) => value >= low && value <= high);
  const tidy = (value) => Number(value.toPrecision(14));
  if (log && high / low > 8) {
    const first = Math.floor(Math.log10(low));
    const powers = Array.from({ length: Math.ceil(Math.log10(high)) - first + 1 }, (_, i) => first + i);
    const sets = [[1, 2, 5], [1, 3], [1]].map((leads) =>
      within(powers.flatMap((power) => leads.map((lead) => Number(`${lead}e${power}`)))),
    );
    const stride = Math.ceil(sets[2].length / most);
    return sets.find((ticks) => ticks.length <= most) ?? sets[2].filter((_, i) => i % stride === 0);
  }
  const rough = (high - low) / most;
  if (!(rough > 0 && rough < Infinity)) return [low];
  const step = [1, 2, 5, 10]
    .map((lead) => lead * 10 ** Math.floor(Math.log10(rough)))
    .find((s) => s >= rough);
  const ticks = Array.from({ length: most + 1 }, (_, i) => tidy((Math.ceil(low / step) + i) * step));
  return within([...new Set(ticks)]);
}

const room = (plot, side) => Math.max(Math.floor(side === "x" ? plot.width / 64 : plot.height / 34), 2);

/** The y scale and axis for these values. A log scale has no place for zero, so then it is linear. */
export function valueScale(values, scale) {
  const present = values.filter((value) => value != null);
  const [min, max] = [Math.min(...present), Math.max(...present)];
  const log = scale === "log" && min > 0;
  const [low, high] = [Math.min(min, 0), Math.max(max, 0)];
  const margin = (high - low) * 0.06 || 1;
  const range = log ? [min / 1.25, max * 1.25] : [low < 0 ? low - margin : 0, high + margin];
  return {
    note: scale === "log" && !log ? "linear: values ≤ 0" : null,
    scale: { distr: log ? 3 : 1, range: () => range },
    axis: yAxis({
      splits: (plot) => roundTicks(...range, room(plot, "y"), log),
      filter: (_, ticks) => ticks,
    }),
  };
}

/** An axis on which bin i runs from i to i + 1, labelled with values. It suits any spacing of `edges`. */
export function binScale(edges, scale, side) {
  const bins = edges.length - 1;
  const log = scale === "log" && edges.at(-2) > 0;
  const position = (value) => {
    if (value < edges[0] || value > edges[bins]) return null;
    const bin = Math.max(edges.findIndex((edge) => edge >= value) - 1, 0);
    const warp = log && edges[bin] > 0 ? Math.log : Number;
    return bin + ((warp(value) - warp(edges[bin])) / (warp(edges[bin + 1]) - warp(edges[bin])) || 0);
  };
  const low = log ? edges.find((edge) => edge > 0) : edges[0];
  const ticks = (plot) => roundTicks(low, edges[bins], room(plot, side), log);
  return {
    position,
    scale: { time: false, range: () => [0, bins] },
    axis: (side === "x" ? axis : yAxis)({
      grid: { show: false },
      splits: (plot) => ticks(plot).map(position),
      values: (plot) => formatTicks(ticks(plot)),
    }),
  };
}

export const countScale = { range: (_, __, max) => [0, max * 1.05 || 1] };

/** Whole counts, of which `pick` may keep fewer. */
export const countAxis = (pick = (ticks) => ticks) =>
  yAxis({
    splits: (_, __, ___, max) => pick(roundTicks(0, max, 5).filter((tick) => max < 1 || tick % 1 === 0)),
  });

/** What a chart over the steps of `grid` needs. Each step is drawn at its middle. */
export function timeFrame({ starts, step }, state) {
  const utc = state.tz === "utc";
  const { time, day, span } = clock(utc);
  const [first, last] = [starts[0], starts.at(-1) + step];
  const snap = (seconds, round) => first + round((seconds - first) / step) * step;
  return {
    xs: starts.map((start) => start + step / 2),
    title: (index) => span(starts[index], starts[index] + step),
    scale: { range: () => [first, last] },
    axis: (options) =>
      axis({
        space: 72,
        grid: { show: false },
        values: (_, ticks) => ticks.map((tick) => (time(tick) === "00:00" ? day(tick) : time(tick))),
        incrs: [5, 10, 30, ...[1, 2, 5, 10, 15, 30].map((n) => n * 60), ...HOURS.map((n) => n * 3600)],
        ...options,
      }),
    options: {
      tzDate: utc ? (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC") : undefined,
      zoom: (from, to) => update({ range: { from: snap(from, Math.floor), to: snap(to, Math.ceil) } }),
    },
  };
}
