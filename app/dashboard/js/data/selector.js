// Label filters, and the selectors made of them.

const QUOTED = String.raw`"(?:[^"\\]|\\.)*"`;
const FILTER = new RegExp(`^(${QUOTED}|[^"=!]+)(=~|!~|!=|=)(.*)$`, "s");
const isBare = (word) => /^[A-Za-z_][\w.]*$/.test(word);

const quoteLabel = (label) => (isBare(label) ? label : JSON.stringify(label));

export const formatFilter = ({ label, op, value }) => quoteLabel(label) + op + JSON.stringify(value);

/** Read `route="/pay"`, or `route=/pay` as people type it into a URL. Null if it is neither. */
export function parseFilter(text) {
  const [, label, op, value] = FILTER.exec(text) ?? [];
  const unquote = (word) => (word.startsWith('"') ? JSON.parse(word) : word);
  try {
    return op ? { label: unquote(label), op, value: unquote(value) } : null;
  } catch {
    return null;
  }
}

export function selector(metric, filters = []) {
  const terms = filters.map(formatFilter);
  if (!isBare(metric)) return `{${[JSON.stringify(metric), ...terms]}}`;
  return terms.length ? `${metric}{${terms}}` : metric;
}
