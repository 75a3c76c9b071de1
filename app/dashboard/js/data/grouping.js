// Which labels there are to group by, and which one to start with.

import { NOTABLE_CHANGE, relativeChange, valueAt } from "./analysis.js";
import { valuesRequest } from "./api.js";
import { compareGroups, risenShare } from "./groups.js";
import { askGroups, askPrevious } from "./queries.js";
import { selector } from "./selector.js";

const TELLING_LABELS = /^(route|endpoint|path|handler|operation|method|service|label)$/i;
const MAX_CANDIDATES = 6;
// Trying a label costs two queries over the whole selection.
const MAX_SERIES_TO_TRY = 1000;

/** The metric's labels that can be grouped by: the API splits `by` at commas and trims the parts. */
export async function askLabels(state, batch) {
  const { labels } = await batch.ask({ path: "v1/labels", params: { match: selector(state.metric) } });
  return labels.filter((label) => label !== "__name__" && !label.includes(",") && label === label.trim());
}

/** Labels that have more than one value in the selection, those that tend to name a request first. */
async function* splittingLabels({ metric, filters }, labels, batch) {
  const open = labels.filter((name) => !filters.some(({ label, op }) => label === name && op === "="));
  open.sort((a, b) => TELLING_LABELS.test(b) - TELLING_LABELS.test(a));
  for (const label of open.slice(0, MAX_CANDIDATES)) {
    const { total } = await batch.ask(valuesRequest(label, { match: selector(metric, filters), limit: 1 }));
    if (total > 1) yield label;
  }
}

async function hasRisen({ focus }, summary, batch) {
  const previous = await askPrevious(summary, batch);
  const [now, before] = [summary, previous].map((answer) => valueAt(answer?.results[0], focus));
  return relativeChange(now, before) >= NOTABLE_CHANGE;
}

/** After a rise, the label that confines it to the fewest samples: a slow host raises every route. */
export async function chooseGrouping(state, labels, summary, batch) {
  const shouldTry = summary.results[0].series <= MAX_SERIES_TO_TRY && (await hasRisen(state, summary, batch));
  let best = { by: [], share: Infinity };
  for await (const label of splittingLabels(state, labels, batch)) {
    if (!shouldTry) return [label];
    const trial = { ...state, by: [label] };
    const answers = await Promise.all(askGroups(trial, summary, batch));
    const share = risenShare(compareGroups(trial, ...answers)) || 1;
    if (share < best.share) best = { by: trial.by, share };
  }
  return best.by;
}
