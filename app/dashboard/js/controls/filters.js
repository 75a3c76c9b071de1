// Label filters and grouping.

import { valuesRequest } from "../data/api.js";
import { formatFilter, selector } from "../data/selector.js";
import { button, byId, dropdown, el, fill, toggle } from "../dom.js";
import { current, update, withFilters } from "../state.js";
import { combobox, SUGGESTIONS } from "./combobox.js";

const form = byId("filter-form");
const { label, op, value } = form.elements;

const close = dropdown(byId("add-filter"), form, () => {
  form.reset();
  label.focus();
});

function listingParams(contains) {
  const { metric, filters } = current();
  const others = filters.filter((filter) => filter.label !== label.value);
  return { match: selector(metric, others), contains, limit: SUGGESTIONS };
}

combobox(
  label,
  (text) => ({ path: "v1/labels", params: listingParams(text) }),
  () => value.focus(),
);
combobox(
  value,
  (text) => label.value && valuesRequest(label.value, listingParams(text)),
  () => form.requestSubmit(),
);

form.addEventListener("submit", (event) => {
  event.preventDefault();
  if (document.activeElement === label) return value.focus();
  const added = { label: label.value, op: op.value, value: value.value };
  // A label can't equal two values, so the new one takes the old one's place.
  const isReplaced = (filter) =>
    formatFilter(filter) === formatFilter(added) || (added.op === "=" && filter.label === added.label);
  close();
  update({ filters: [...current().filters.filter((filter) => !isReplaced(filter)), added] });
});

function chip(filter, index, { filters, by }) {
  const text = formatFilter(filter);
  // Stepping back out of a drill-down should not land on an ungrouped view.
  const click = () => update({ ...withFilters(filters.toSpliced(index, 1)), by: by?.length ? by : null });
  return el(
    "li",
    { class: "chip", title: text },
    el("span", {}, filter.label, el("i", {}, ` ${filter.op} `), el("b", {}, filter.value || '""')),
    button({ "aria-label": `Remove filter ${text}`, "data-key": text, click }, "×"),
  );
}

export function showFilters(state) {
  fill(
    byId("chips"),
    state.filters.map((filter, index) => chip(filter, index, state)),
  );
}

/** A switch for each of the metric's labels. */
export function showGrouping(state, labels) {
  const by = state.by ?? [];
  const flip = (name) =>
    update({ by: by.includes(name) ? by.filter((other) => other !== name) : [...by, name], find: "" });
  const names = [...new Set([...labels, ...by])];
  byId("grouping").hidden = names.length === 0;
  fill(
    byId("by"),
    names.map((name) => toggle(name, by.includes(name), () => flip(name), name)),
  );
}
