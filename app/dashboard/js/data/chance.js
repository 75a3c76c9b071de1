// How far a group's percentile moves between two periods by sampling alone. Among a thousand groups that
// are all alike, some always rise by a quarter.

import { median, toQ, valueAt } from "./analysis.js";

// How far the second percentile is from the first, in logits of q. For p99 it is p93.
const LOGIT_SPAN = 2;

/** The `q` of a second, more central percentile. The two give the distribution's slope. */
export function innerQ(percentile) {
  const q = percentile / 100;
  const odds = (q / (1 - q)) * Math.exp(q < 0.5 ? LOGIT_SPAN : -LOGIT_SPAN);
  return toQ(q < 1 ? (100 * odds) / (1 + odds) : 100);
}

/** The change in log(value) for one logit of q. */
function slopeOf(result, percentile) {
  const value = valueAt(result, percentile);
  const inner = result.quantiles[innerQ(percentile)];
  return value > 0 ? Math.abs(Math.log(value / Math.max(inner, value / 100))) / LOGIT_SPAN : 0;
}

/** A test of whether chance explains a group's `change`, given every group's result in the baseline. */
export function chanceTest(earlier, percentile) {
  const q = percentile / 100;
  // A percentile that was low by luck makes its own slope too flat, so the median slope is the least used.
  const usualSlope = median(earlier.map((result) => slopeOf(result, percentile)));
  // In standard errors: a little over the most that this many groups reach by luck.
  const criticalValue = Math.sqrt(2 * Math.log(earlier.length) + 4);
  return (now, before, change) => {
    const slope = Math.max(slopeOf(before, percentile), usualSlope);
    const error = slope * Math.sqrt((1 / now.count + 1 / before.count) / (q * (1 - q)));
    return Math.abs(Math.log1p(change)) < criticalValue * error;
  };
}
