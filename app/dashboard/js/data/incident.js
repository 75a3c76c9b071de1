// Which stretch of time to hold against the one before it, when asking who is affected.

import { jumpOf, NOTABLE_CHANGE, relativeChange, riseOf, valueAt } from "./analysis.js";
import { askGroups, askPrevious, askTimeline, summaryRequest } from "./queries.js";

// Looking closer costs further queries over the whole selection.
const MAX_SERIES = 1000;

/**
 * The `state` and `summary` of the stretch that rose: the whole range, or failing that a rise `within` it.
 * Null if there is none, or there are too many series to look.
 */
export async function findIncident(state, summary, batch) {
  if (summary.results[0].series > MAX_SERIES) return null;
  const previous = await askPrevious(summary, batch);
  const [now, before] = [summary, previous].map((answer) => valueAt(answer?.results[0], state.focus));
  if (relativeChange(now, before) >= NOTABLE_CHANGE) return { state, summary, within: false };

  // The timeline's own panels report its failure.
  const timeline = await askTimeline(state, summary, batch).catch(() => null);
  const rise = riseOf(timeline, state.focus) ?? jumpOf(timeline, state.focus);
  if (!rise || rise.fromStart) return null;
  const during = { ...state, range: { from: rise.from, to: rise.to } };
  return { state: during, summary: await batch.ask(summaryRequest(during)), within: true };
}

/** The groups during a rise within the range, and just before it. Null if the range's own groups serve. */
export async function askDuringRise(state, summary, batch) {
  const incident = state.by.length ? await findIncident(state, summary, batch) : null;
  if (!incident?.within) return null;
  const [groups, previousGroups] = await Promise.all(askGroups(incident.state, incident.summary, batch));
  return { groups, previousGroups };
}
