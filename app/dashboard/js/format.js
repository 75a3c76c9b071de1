// Numbers and times as the page shows them.

const SECONDS = { y: 365 * 86400, w: 7 * 86400, d: 86400, h: 3600, m: 60, s: 1 };
const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];

const numberFormat = (options) => new Intl.NumberFormat("en-US", options).format;
const whole = numberFormat({ maximumFractionDigits: 0 });
const threeDigits = numberFormat({ maximumSignificantDigits: 3 });
const fourDigits = numberFormat({ maximumSignificantDigits: 4 });
const manyDigits = numberFormat({ maximumSignificantDigits: 12 });
const compact = numberFormat({ notation: "compact", maximumSignificantDigits: 4 });

const isExtreme = (value) => Math.abs(value) >= 1e15 || (value !== 0 && Math.abs(value) < 1e-5);

export function formatValue(value, unit = "") {
  if (value == null) return "–";
  const size = Math.abs(value);
  let text = size >= 1e7 ? compact(value) : size >= 100 ? whole(value) : threeDigits(value);
  if (isExtreme(value)) text = value.toExponential(2);
  return unit ? `${text} ${unit}` : text;
}

/** Axis ticks: short, but with more digits where short ones would repeat. */
export function formatTicks(values) {
  const short = (value) => (Math.abs(value) >= 1e4 ? compact(value) : fourDigits(value));
  const texts = values.map((value) => (isExtreme(value) ? value.toExponential(1) : short(value)));
  return new Set(texts).size === texts.length ? texts : values.map((value) => manyDigits(value));
}

export const formatCount = (count) => (count >= 100 ? formatValue(count) : threeDigits(count));

export function formatBytes(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), BYTE_UNITS.length - 1);
  return formatValue(bytes && bytes / 1024 ** power, BYTE_UNITS[power]);
}

export const counted = (count, one, many = `${one}s`) => `${formatCount(count)} ${count === 1 ? one : many}`;

/** Only all or nothing shows as 100% or 0%. */
export function formatShare(share) {
  if (share == null) return "–";
  if (share === 0 || share === 1) return `${share * 100}%`;
  if (share > 0.9999) return ">99.99%";
  return share < 0.0001 ? "<0.01%" : `${(share * 100).toFixed(2)}%`;
}

/** The size of a relative change, without its sign. */
export const formatChange = (change) =>
  change >= 1 ? `${formatValue(Number((change + 1).toFixed(1)))}×` : `${whole(Math.abs(change) * 100)}%`;

/** Seconds in `90s` or `1h30m`; null for anything else. */
export function parseDuration(text) {
  if (!/^(\d+(\.\d+)?[ywdhms])+$/.test(text)) return null;
  const terms = [...text.matchAll(/([\d.]+)(\D)/g)];
  return terms.reduce((sum, [, number, unit]) => sum + number * SECONDS[unit], 0) || null;
}

/** A duration in its two largest units. */
export function formatDuration(seconds) {
  const [large, small] = ["dh", "hm", "ms"].find(([unit]) => seconds >= SECONDS[unit]) ?? "s";
  const rest = small ? Math.floor((seconds % SECONDS[large]) / SECONDS[small]) : 0;
  return `${Math.floor(seconds / SECONDS[large])}${large}${rest ? ` ${rest}${small}` : ""}`;
}

export const toSeconds = (text) => Date.parse(text) / 1000;
export const toRfc3339 = (seconds) => new Date(seconds * 1000).toISOString().replace(/\.\d+Z$/, "Z");

// Making a date format is slow, and every panel needs the same few.
const dateFormats = new Map();

/** Times in the browser's zone, or in UTC. */
export function clock(utc) {
  const formatter = (options) => {
    const all = { timeZone: utc ? "UTC" : undefined, ...options };
    const key = JSON.stringify(all);
    return (seconds) => {
      if (!dateFormats.has(key)) dateFormats.set(key, new Intl.DateTimeFormat("en-US", all));
      return dateFormats.get(key).format(seconds * 1000);
    };
  };
  const minutes = formatter({ hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
  const precise = formatter({ timeStyle: "medium", hourCycle: "h23" });
  const day = formatter({ month: "short", day: "numeric" });
  const date = formatter({ dateStyle: "medium" });
  const year = formatter({ year: "numeric" });
  const now = Date.now() / 1000;
  const time = (seconds) => (seconds % 60 ? precise : minutes)(seconds);
  const moment = (seconds) => {
    if (date(seconds) === date(now)) return time(seconds);
    return `${(year(seconds) === year(now) ? day : date)(seconds)}, ${time(seconds)}`;
  };
  const span = (from, to) => `${moment(from)} – ${date(from) === date(to) ? time(to) : dated(to)}`;
  const dated = (seconds) => `${day(seconds)}, ${time(seconds)}`;
  return { time, precise, day, moment, span };
}
