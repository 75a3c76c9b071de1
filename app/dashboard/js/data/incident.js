// Which stretch of time to compare with which, when asking who is affected.

import { jumpOf, NOTABLE_CHANGE, relativeChange, riseOf, valueAt } from "./analysis.js";
import { askBaseline } from "./baseline.js";
import { isCheapToGroup } from "./cost.js";
import { askGroups, askTimeline, summaryRequest } from "./queries.js";

/**
 * The `state` and `summary` of the stretch that is higher than its baseline. That is the whole range, or
 * failing that a rise `within` it, whose baseline is the time just before. Null if there is neither.
 */
export async function findIncident(state, summary, batch) {
  const baseline = await askBaseline(state, summary, batch);
  const [now, before] = [summary, baseline].map((answer) => valueAt(answer?.results[0], state.focus));
  if (relativeChange(now, before) >= NOTABLE_CHANGE) return { state, summary, within: false };

  // The timeline's own panels report its failure.
  const timeline = await askTimeline(state, summary, batch).catch(() => null);
  const rise = riseOf(timeline, state.focus) ?? jumpOf(timeline, state.focus);
  if (!rise || rise.fromStart) return null;
  const during = { ...state, range: { from: rise.from, to: rise.to }, compare: "previous" };
  return { state: during, summary: await batch.ask(summaryRequest(during)), within: true };
}

/** The groups during a rise within the range, and just before it. Null if the range's own groups serve. */
export async function askDuringRise(state, summary, batch) {
  if (!state.by.length || !(await isCheapToGroup(state, state.by, summary, batch))) return null;
  const incident = await findIncident(state, summary, batch);
  if (!incident?.within) return null;
  const [groups, baselineGroups] = await Promise.all(askGroups(incident.state, incident.summary, batch));
  return { groups, baselineGroups };
}
