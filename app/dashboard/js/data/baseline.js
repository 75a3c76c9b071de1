// The queries for what a view is compared with. Each gives null if there is nothing to compare with.
// They also give null if they fail: the batch reports that, and the view is still worth showing.

import { toSeconds } from "../format.js";
import { lengthOf } from "./analysis.js";
import { between, quantileRequest } from "./api.js";
import { comparisonOf } from "./comparison.js";
import { selector } from "./selector.js";

// Rounding to bucket edges makes a range of 24 hours a little longer than a day.
const ROUNDING_ALLOWANCE = 1.05;

/** The range that an answer covers, as parameters. Both are null for all time. */
const coverage = ({ from, to }) => ({ from, to });

/** Whether the range is so long that it would overlap itself, were it moved back by `shift` seconds. */
export const overlapsItself = (summary, shift) => !(lengthOf(summary) <= shift * ROUNDING_ALLOWANCE);

async function askPreviousPeriod(summary, ask) {
  const length = lengthOf(summary);
  const from = toSeconds(summary.from);
  if (!(from > length)) return null;
  const adjacent = await ask(between(from - length, from));
  if (!adjacent.range_widened && toSeconds(adjacent.to) <= from) return adjacent;
  // Older buckets are wider. Ending on one of their edges keeps the two periods from sharing samples.
  const width = lengthOf(await ask(between(from - length, from - length + 1)));
  const end = Math.floor(from / width) * width;
  return ask(between(end - Math.max(Math.round(length / width), 1) * width, end));
}

function askShiftedPeriod(summary, shift, ask) {
  const [from, to] = [summary.from, summary.to].map(toSeconds);
  if (overlapsItself(summary, shift) || from < shift) return null;
  return ask(between(from - shift, Math.min(to - shift, from)));
}

/** The summary's query, for the baseline. An earlier period never shares samples with the view. */
export async function askBaseline(state, summary, batch) {
  const { shift, filters } = comparisonOf(state);
  const match = selector(state.metric, filters ?? state.filters);
  const ask = (range) => batch.ask(quantileRequest({ match, ...range, q: summary.request.params.q }));
  try {
    if (filters) return await ask(coverage(summary));
    const answer = await (shift ? askShiftedPeriod(summary, shift, ask) : askPreviousPeriod(summary, ask));
    return answer && toSeconds(answer.to) <= toSeconds(summary.from) ? answer : null;
  } catch {
    return null;
  }
}

/** The baseline's groups. `params` say how to group and rank them. */
export async function askBaselineGroups(state, summary, batch, params) {
  const baseline = await askBaseline(state, summary, batch);
  if (!baseline?.results.length) return null;
  return batch.ask(quantileRequest({ ...baseline.request.params, ...params })).catch(() => null);
}

/** The baseline in the timeline's steps, or the finest kept. The previous period is not drawn. */
export async function askBaselineTimeline(state, timeline, batch) {
  const { shift = 0, filters } = comparisonOf(state);
  if (!timeline || !(shift || filters) || toSeconds(timeline.from) < shift) return null;
  const request = quantileRequest({
    match: selector(state.metric, filters ?? state.filters),
    ...between(toSeconds(timeline.from) - shift, toSeconds(timeline.to) - shift),
    step: timeline.step,
    q: timeline.request.params.q,
  });
  return batch.ask(request).catch(() => null);
}
