// What the dashboard asks the API for a view.

import { parseDuration, toRfc3339, toSeconds } from "../format.js";
import { labelValue } from "../state.js";
import { lengthOf, toQ } from "./analysis.js";
import { innerQ } from "./chance.js";
import { selector } from "./selector.js";

const MAX_GROUPS = 10_000;
const MAX_LINES = 6;
const MAX_STEPS = 190;
// Series times steps. With many series this buys speed with coarser steps.
const MAX_CELLS = 600_000;
const STEPS = "10s 30s 1m 2m 5m 10m 30m 1h 2h 6h 12h 1d 2d 7d 30d".split(" ").map(parseDuration);

/** The percentile curve's positions, in nines: 1 is p90, 2 is p99. */
export const NINES = [0, 0.01, 0.025, 0.05, 0.15, ...Array.from({ length: 50 }, (_, i) => (i + 1) / 10)].sort(
  (a, b) => a - b,
);
export const ninesToQ = (nines) => String(Number((1 - 10 ** -nines).toFixed(Math.floor(nines) + 3)));

const between = (from, to) => ({ from: toRfc3339(Math.max(from, 0)), to: toRfc3339(to) });

function timeParams({ range, window }) {
  if (range) return between(range.from, range.to);
  return window === "all" ? {} : { window };
}

function stepFor(seconds, series) {
  const most = Math.max(Math.min(MAX_CELLS / series, MAX_STEPS), 4);
  return STEPS.find((step) => seconds / step <= most) ?? Math.ceil(seconds / most / 86400) * 86400;
}

/** Steps need a range, so for all time close in on where the samples are. Null if no tier has any. */
async function findExtent(match, series, batch) {
  let range = { window: "3y" };
  let seconds = parseDuration(range.window);
  for (;;) {
    const params = { match, ...range, step: stepFor(seconds, series), q: 1 };
    const { results, step } = await batch.ask({ path: "v1/quantile", params });
    if (!results.length) return null;
    const from = toSeconds(results[0].time);
    const to = toSeconds(results.at(-1).time) + step;
    range = between(from, to);
    if (stepFor(to - from, series) >= Math.min(step, params.step) || step > params.step) {
      return { ...range, step: stepFor(to - from, series) };
    }
    seconds = to - from;
  }
}

/** The request behind the tiles. */
export const summaryRequest = (state) => ({
  path: "v1/quantile",
  params: {
    match: selector(state.metric, state.filters),
    ...timeParams(state),
    q: state.percentiles.map(toQ),
    x: state.threshold,
  },
});

/** The summary, with the curve's quantiles too: one merge serves both. */
export function askSummary(state, batch) {
  const { path, params } = summaryRequest(state);
  return batch.ask({
    path,
    params: { ...params, q: [...new Set([...params.q, "0.5", ...NINES.map(ninesToQ)])] },
  });
}

/** The same query, changed by `params`, for the period before. Null if there is none to compare with. */
export async function askPrevious(summary, batch, params = {}) {
  const { match, q } = summary.request.params;
  const ask = (rest) => batch.ask({ path: "v1/quantile", params: { match, ...rest } });
  const length = lengthOf(summary);
  const from = toSeconds(summary.from);
  if (!(from > length)) return null;
  try {
    // Older buckets are wider. Ending on one of their edges keeps the two periods from sharing samples.
    const width = lengthOf(await ask({ ...between(from - length, from - length + 1), q: 1 }));
    const end = Math.floor(from / width) * width;
    const start = end - Math.max(Math.round(length / width), 1) * width;
    const answer = await ask({ ...between(start, end), q, ...params });
    return toSeconds(answer.to) <= from ? answer : null;
  } catch {
    // The batch reports the failure, and the current period is still worth showing.
    return null;
  }
}

/** Promises of the groups in this period and in the previous one. */
export function askGroups(state, summary, batch) {
  if (!state.by.length) return [null, null];
  const { path, params } = summaryRequest(state);
  const ranking = { by: state.by.join(), sort: toQ(state.focus) };
  const q = [...new Set([ranking.sort, innerQ(state.focus)])];
  return [
    batch.ask({ path, params: { ...params, ...ranking, limit: MAX_GROUPS } }),
    askPrevious(summary, batch, { ...ranking, q, limit: 2 * MAX_GROUPS }),
  ];
}

/** Log bins would lump all negative values together, and a constant has no range to divide. */
function binning({ scale }, { results: [{ min, max }] }) {
  if (min < max) return { scale: min < 0 ? "linear" : scale };
  const margin = Math.abs(min) / 2 || 1;
  return { scale: "linear", low: min - margin, high: max + margin };
}

/** Asks a route for the view's range in steps. Null if no tier has any of its samples. */
async function askOverTime(state, summary, batch, route, params) {
  const { match } = summaryRequest(state).params;
  const { series } = summary.results[0];
  const seconds = state.range ? state.range.to - state.range.from : parseDuration(state.window);
  const range = seconds
    ? { ...timeParams(state), step: stepFor(seconds, series) }
    : await findExtent(match, series, batch);
  return range && batch.ask({ path: `v1/${route}`, params: { match, ...range, ...params } });
}

export const askTimeline = (state, summary, batch) =>
  askOverTime(state, summary, batch, "quantile", { q: state.percentiles.map(toQ) });

/** Everything else, as promises by name. Null stands for "does not apply". */
export function askDetails(state, summary, batch) {
  const { match } = summaryRequest(state).params;
  const focus = toQ(state.focus);
  const by = state.by.join();
  const overTime = (route, params) => askOverTime(state, summary, batch, route, params);

  // Queued in the order in which they answer the question. The distributions come last.
  const timeline = askTimeline(state, summary, batch);
  const previous = askPrevious(summary, batch);
  const [groups, previousGroups] = askGroups(state, summary, batch);
  const bins = binning(state, summary);
  const heatmap = previous.then(() => overTime("histogram", { bins: 36, ...bins }));
  const histogram = previous.then(() =>
    batch.ask({ path: "v1/histogram", params: { match, ...timeParams(state), bins: 48, ...bins } }),
  );
  const worst = async () => {
    const shown = (await groups).results.slice(0, MAX_LINES);
    const only = ({ labels }) =>
      state.by.map((label) => ({ label, op: "=", value: labelValue(labels, label) }));
    const union = shown.map((group) => selector(state.metric, [...state.filters, ...only(group)]));
    const answer = union.length ? await overTime("quantile", { match: union, by, q: focus }) : null;
    return answer && { ...answer, shown };
  };
  const groupLines = by && state.lines === "groups" ? worst() : null;
  return { summary, previous, timeline, groups, previousGroups, heatmap, histogram, groupLines };
}
