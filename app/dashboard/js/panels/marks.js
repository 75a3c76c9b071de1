// How a percentile and a change look, wherever they appear.

import { isThin, NOTABLE_CHANGE, samplesNeeded, valueAt } from "../data/analysis.js";
import { el } from "../dom.js";
import { counted, formatChange, formatCount, formatValue } from "../format.js";

export const seriesColor = (index) => `series-${index}`;

export function percentileValue(result, percentile, unit) {
  const text = formatValue(valueAt(result, percentile), unit);
  if (!isThin(result.count, percentile)) return text;
  const needed = formatCount(samplesNeeded(percentile));
  const title = `Thin data: p${percentile} of ${counted(result.count, "sample")}; it takes ${needed} to trust it`;
  return el("span", { class: "thin", title }, `~${text}`);
}

/** A change that rests on thin data, may be `chance`, or is `neutral` in meaning, gets no alarm colour. */
export function changeMark(change, { thin = false, chance = false, neutral = false, title } = {}) {
  if (change == null) return null;
  const direction = Math.abs(change) < 0.005 ? "" : change > 0 ? "▲ " : "▼ ";
  const isQuiet = thin || chance || neutral || Math.abs(change) < NOTABLE_CHANGE;
  const tone = isQuiet ? "" : change > 0 ? "worse" : "better";
  return el("span", { class: `change ${tone}`, title }, direction + (thin ? "~" : "") + formatChange(change));
}
