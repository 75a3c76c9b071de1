// What the dashboard concludes from the API's answers. No page access here.

import { toSeconds } from "../format.js";

// With fewer samples than this beyond a percentile, single outliers decide its value.
export const TAIL_SAMPLES = 5;
// Changes below these are within the ordinary wobble of a percentile.
export const NOTABLE_CHANGE = 0.1;
export const NOTABLE_RISE = 0.25;
const SHORTEST_RISE = 3;
// The last few steps are too few to estimate noise from. They count as a jump at this multiple of all others.
const JUMP_FACTOR = 1.5;
// In standard errors. High, because the best of some thousand intervals is put to the test.
const SIGNIFICANCE = 6;

/** The `q` parameter for a percentile, free of binary rounding: 99.9 gives "0.999". */
export const toQ = (percentile) => String(Number((percentile / 100).toPrecision(12)));

export const valueAt = (result, percentile) => result?.quantiles[toQ(percentile)] ?? null;

/** How many samples it takes to trust a percentile. The minimum and the maximum are exact, and need none. */
export function samplesNeeded(percentile) {
  const tail = Math.min(percentile, 100 - percentile) / 100;
  return tail ? Math.ceil(Number((TAIL_SAMPLES / tail).toPrecision(7))) : 0;
}

export const isThin = (count, percentile) => count < samplesNeeded(percentile);

/** The seconds that an answer covers. */
export const lengthOf = ({ from, to }) => toSeconds(to) - toSeconds(from);

/** Relative change; null where a ratio means nothing. */
export function relativeChange(now, before) {
  if (now == null || before == null) return null;
  if (now === before) return 0;
  return before > 0 && now >= 0 ? now / before - 1 : null;
}

/** A stepped answer on a full grid: `rows[i]` starts at `starts[i]`, and is null where the API left it out. */
export function onGrid({ from, to, step, results }, chosen = results) {
  const anchor = toSeconds(results[0]?.time ?? from);
  const first = anchor - Math.ceil((anchor - toSeconds(from)) / step) * step;
  const starts = Array.from(
    { length: Math.ceil((toSeconds(to) - first) / step) },
    (_, i) => first + i * step,
  );
  const rows = starts.map(() => null);
  for (const result of chosen) rows[Math.round((toSeconds(result.time) - first) / step)] = result;
  return { starts, rows, step };
}

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) / 2)];

/**
 * The run of steps in which the values stand highest above the rest, if that is more than noise.
 * Gives `start` and `end` (exclusive) as indexes, and the median `level` inside and `usual` outside.
 */
export function findRise(values) {
  const count = values.length;
  if (count < 2 * SHORTEST_RISE) return null;
  // Noise in latencies grows with their level.
  const scaled = values.every((value) => value > 0) ? values.map(Math.log) : values;
  // Medians of three keep a lone spike from passing as a rise.
  const smooth = scaled.map((value, i) => (i && i < count - 1 ? median(scaled.slice(i - 1, i + 2)) : value));
  const sums = [0];
  for (const value of smooth) sums.push(sums.at(-1) + value);

  let best = { score: 0 };
  for (let start = 0; start < count; start++) {
    for (let end = start + SHORTEST_RISE; end <= Math.min(count, start + count - SHORTEST_RISE); end++) {
      const inside = end - start;
      const sum = sums[end] - sums[start];
      const [high, low] = [sum / inside, (sums[count] - sum) / (count - inside)];
      const score = (high - low) * Math.sqrt((inside * (count - inside)) / count);
      if (score > best.score) best = { score, start, end, high, low };
    }
  }
  if (!best.score) return null;

  const { score, start, end, high, low } = best;
  const squares = scaled.map((value, i) => (value - (i >= start && i < end ? high : low)) ** 2);
  const noise = Math.sqrt(squares.reduce((a, b) => a + b) / (count - 2));
  const level = median(values.slice(start, end));
  const usual = median(values.toSpliced(start, end - start));
  const isNotable = level - usual > NOTABLE_RISE * Math.abs(usual);
  return isNotable && score > SIGNIFICANCE * noise ? { start, end, level, usual } : null;
}

/** `findRise` for one percentile of a stepped answer, in times. */
export function riseOf(timeline, percentile) {
  const steps = timeline?.results ?? [];
  const rise = findRise(steps.map((result) => valueAt(result, percentile)));
  if (!rise) return null;
  const { start, end, level, usual } = rise;
  // The last step is still filling, so alone it can't prove a recovery.
  const ongoing = end >= steps.length - 1;
  return {
    from: toSeconds(steps[start].time),
    to: toSeconds(steps[ongoing ? steps.length - 1 : end - 1].time) + timeline.step,
    level,
    usual,
    ongoing,
    fromStart: start === 0,
    thin: isThin(median(steps.map((result) => result.count)), percentile),
  };
}

/** The last few steps, if they are far above all others. In a long range, a new rise has no more. */
export function jumpOf(timeline, percentile) {
  const steps = timeline?.results ?? [];
  const values = steps.map((result) => valueAt(result, percentile));
  for (let start = Math.max(steps.length - SHORTEST_RISE, SHORTEST_RISE); start < steps.length; start++) {
    const [earlier, latest] = [values.slice(0, start), values.slice(start)];
    const ceiling = Math.max(...earlier);
    if (ceiling > 0 && Math.min(...latest) > JUMP_FACTOR * ceiling && !isThin(steps[start].count, percentile)) {
      const [from, last] = [steps[start], steps.at(-1)].map(({ time }) => toSeconds(time));
      return { from, to: last + timeline.step, level: median(latest), usual: median(earlier) };
    }
  }
  return null;
}
