// What a view is compared with: its baseline. `state.compare` is the name of a period, or a label filter.

const DAY = 86400;

/** `shift` is how many seconds earlier the period is. The previous period's depends on the range. */
export const PERIODS = new Map([
  ["previous", { title: "Previous period", name: "the previous period", where: "in the previous period" }],
  ["yesterday", { title: "Yesterday", name: "yesterday", where: "at this time yesterday", shift: DAY }],
  ["week", { title: "Last week", name: "last week", where: "at this time last week", shift: 7 * DAY }],
]);

const describe = ({ label, op, value }) => `${label} ${op === "=" ? "" : `${op} `}${value || '""'}`;

/**
 * The words for the baseline, and for the view's own side (`ownTitle`).
 * A comparison by label also has the baseline's `filters`: the view's, with those on that label replaced.
 */
export function comparisonOf({ compare, filters }) {
  if (PERIODS.has(compare)) return { ...PERIODS.get(compare), ownTitle: "This period" };
  const name = describe(compare);
  const replaced = filters.filter(({ label }) => label === compare.label);
  return {
    title: name,
    name,
    where: `for ${name}`,
    ownTitle: replaced.map(describe).join(", ") || "All",
    filters: [...filters.filter((filter) => !replaced.includes(filter)), compare],
  };
}
