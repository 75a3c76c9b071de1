// The choice of what the view is compared with.

import { valuesRequest } from "../data/api.js";
import { comparisonOf, PERIODS } from "../data/comparison.js";
import { selector } from "../data/selector.js";
import { byId, dropdown, fill, setProblem, toggle } from "../dom.js";
import { current, update } from "../state.js";
import { combobox, SUGGESTIONS } from "./combobox.js";

const opener = byId("compare");
const form = byId("compare-form");
const { label, value, against } = form.elements;

const close = dropdown(opener, form, () => {
  const { compare, filters } = current();
  label.value = compare.label ?? "";
  value.value = filters.find((filter) => filter.label === compare.label)?.value ?? "";
  against.value = compare.value ?? "";
  setProblem(against, "");
  form.querySelector("button").focus();
});

const otherFilters = () => current().filters.filter((filter) => filter.label !== label.value);
const listing = (contains) => ({
  match: selector(current().metric, otherFilters()),
  contains,
  limit: SUGGESTIONS,
});
const values = (text) => label.value && valuesRequest(label.value, listing(text));

combobox(
  label,
  (text) => ({ path: "v1/labels", params: listing(text) }),
  () => value.focus(),
);
combobox(value, values, () => against.focus());
combobox(against, values, () => form.requestSubmit());

form.addEventListener("submit", (event) => {
  event.preventDefault();
  if (document.activeElement === label) return value.focus();
  if (document.activeElement === value) return against.focus();
  if (value.value === against.value) return setProblem(against, "Choose two different values.");
  const equals = (field) => ({ label: label.value, op: "=", value: field.value });
  const { by } = current();
  close();
  update({
    filters: [...otherFilters(), equals(value)],
    compare: equals(against),
    // Grouped by this label, the two sides would have no group in common.
    by: by?.includes(label.value) ? null : by,
  });
});

export function showComparison(state) {
  const choose = (compare) => {
    close();
    update({ compare });
  };
  const period = ([key, { title }]) => toggle(key, key === state.compare, () => choose(key), title);
  fill(byId("periods"), [...PERIODS].map(period));
  const isChosen = state.compare !== "previous";
  opener.firstElementChild.textContent = isChosen ? `Against ${comparisonOf(state).name}` : "Compare";
  opener.classList.toggle("chosen", isChosen);
}
