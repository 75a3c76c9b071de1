// The searchable list of metrics.

import { latestOnly, valuesRequest } from "../data/api.js";
import { unitOf } from "../data/metadata.js";
import { byId, debounce, el, fill } from "../dom.js";
import { formatCount } from "../format.js";
import { current, viewLink, withFilters } from "../state.js";

const SHOWN = 200;
const [search, list, menu] = ["search", "metrics", "menu"].map(byId);
const ask = latestOnly();
let found = { values: [], total: 0 };

export const metricsRequest = (contains = "") => valuesRequest("__name__", { contains, limit: SHOWN });

// On a phone the list is behind the menu button.
const openMenu = (open) => menu.setAttribute("aria-expanded", String(open));

/** Draw the list; `all`, a new listing of every name, applies unless a search is narrowing it. */
export function showMetrics(all) {
  if (all && !search.value.trim()) found = all;
  const { metric } = current();
  const item = (name) => {
    const fresh = { metric: name, ...withFilters([]), by: null, threshold: null, find: "", sort: "" };
    const attributes = { title: name, "data-key": name, "aria-current": name === metric && "page" };
    const link = { ...attributes, "data-unit": unitOf(name), ...viewLink(name === metric ? {} : fresh) };
    return el("li", {}, el("a", link, el("span", {}, name)));
  };
  const more = found.total - found.values.length;
  const none = search.value.trim() ? "No metric matches" : "None yet";
  const problem = found.failure ?? (found.partial ? "This list is incomplete" : null);
  const note = problem ?? (more > 0 ? `${formatCount(more)} more; search to narrow` : !found.total && none);
  fill(list, found.values.map(item), note && el("li", { class: "note" }, note));
}

async function runSearch() {
  found = await ask(metricsRequest(search.value.trim())).catch(({ message }) => ({
    values: [],
    failure: message,
  }));
  showMetrics();
}

search.addEventListener("input", debounce(runSearch, 120));
search.addEventListener("keydown", async ({ key }) => {
  if (key !== "Enter") return;
  await runSearch();
  list.querySelector("a")?.click();
});
menu.addEventListener("click", () => openMenu(menu.getAttribute("aria-expanded") !== "true"));
list.addEventListener("click", () => openMenu(false));

byId("browser").addEventListener("keydown", (event) => {
  const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!move) return;
  event.preventDefault();
  const stops = [search, ...list.querySelectorAll("a")];
  stops[stops.indexOf(document.activeElement) + move]?.focus();
});

addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches("input, select")) return;
  event.preventDefault();
  openMenu(true);
  search.select();
  search.focus();
});
