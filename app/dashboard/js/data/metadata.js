// What the server says of its metrics beyond their samples: their units, and where traces are shown.

const UNITS_BY_ENDING = [
  [/[._-](ms|millis|milliseconds)$/i, "ms"],
  [/[._-](us|micros|microseconds)$/i, "µs"],
  [/[._-](ns|nanos|nanoseconds)$/i, "ns"],
  [/[._-](s|secs?|seconds)$/i, "s"],
  [/[._-]bytes$/i, "B"],
];

let units = new Map();
let traceTemplate = null;

/** A failure keeps what was known before, and the batch reports it. */
export async function loadMetadata(batch) {
  const answer = await batch.ask({ path: "v1/metadata" }).catch(() => null);
  if (!answer) return;
  units = new Map(Object.entries(answer.units));
  traceTemplate = answer.trace_url;
}

/** OpenTelemetry states units in UCUM, where `By` is bytes, `1` is no unit and `{request}` is a note. */
function readableUnit(code) {
  if (code === "1") return "";
  return code
    .replace(/^us$/, "µs")
    .replace(/^([kKMGT]i?)?By\b/, "$1B")
    .replace(/[{}]/g, "");
}

/** The unit that its sender stated, or else the one that its name ends in. Values are never converted. */
export function unitOf(metric) {
  if (units.has(metric)) return readableUnit(units.get(metric));
  return UNITS_BY_ENDING.find(([ending]) => ending.test(metric))?.[1] ?? "";
}

/** The address of a trace. Null unless the server's template makes an http or https URL of it. */
export function traceLink(traceId) {
  // No encoding keeps these two from being read as a folder in the URL's path.
  if (!traceTemplate || traceId === "." || traceId === "..") return null;
  const link = traceTemplate.replaceAll("{trace_id}", encodeURIComponent(traceId));
  return /^https?:\/\//i.test(link) && URL.canParse(link) ? link : null;
}
