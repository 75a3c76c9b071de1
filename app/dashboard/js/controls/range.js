// The time range and auto-refresh.

import { byId, dropdown, el, fill, setProblem, toggle } from "../dom.js";
import { clock, parseDuration, toRfc3339, toSeconds } from "../format.js";
import { current, update } from "../state.js";

const PRESETS = ["5m", "15m", "1h", "3h", "24h", "7d", "30d", "all"];
const INTERVALS = ["off", "5s", "10s", "30s", "1m", "5m"];
const form = byId("range-form");
const { from, to, utc } = form.elements;
// The zone that the fields' text is in.
let fieldsInUtc = false;

function bounds({ range, window }) {
  const now = Math.ceil(Date.now() / 60_000) * 60;
  return range ?? { from: now - (parseDuration(window) ?? 86400), to: now };
}

const readField = (field) => toSeconds(field.value + (fieldsInUtc ? "Z" : ""));

function writeFields(range) {
  fieldsInUtc = utc.checked;
  for (const [field, seconds] of [
    [from, range.from],
    [to, range.to],
  ]) {
    if (Number.isNaN(seconds)) continue;
    const offset = fieldsInUtc ? 0 : new Date(seconds * 1000).getTimezoneOffset() * 60;
    field.value = toRfc3339(seconds - offset).slice(0, -1);
  }
}

const close = dropdown(byId("custom"), form, () => {
  utc.checked = current().tz === "utc";
  writeFields(bounds(current()));
  setProblem(to, "");
  from.focus();
});

utc.addEventListener("change", () => {
  writeFields({ from: readField(from), to: readField(to) });
  update({ tz: utc.checked ? "utc" : "local" });
});

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const range = { from: readField(from), to: readField(to) };
  if (!(range.from < range.to)) return setProblem(to, "The end must come after the start.");
  close();
  update({ range });
});

byId("zoom-out").addEventListener("click", () => {
  const { from, to } = current().range;
  const end = Math.max(Math.min(to + Math.ceil((to - from) / 2), Math.floor(Date.now() / 1000)), to);
  update({ range: { from: Math.max(end - 2 * (to - from), 0), to: end } });
});

byId("refresh").addEventListener("change", ({ target }) => update({ refresh: target.value }));

export function showRange({ range, window, refresh, tz }) {
  const preset = (name) =>
    toggle(
      name,
      !range && name === window,
      () => update({ window: name, range: null }),
      name === "all" ? "All" : name,
    );
  fill(byId("presets"), [...new Set([...PRESETS, window])].map(preset));
  const zone = tz === "utc" ? " UTC" : "";
  byId("custom").textContent = range
    ? clock(tz === "utc").span(range.from, range.to) + zone
    : zone || "Custom";
  byId("custom").classList.toggle("chosen", Boolean(range));
  byId("zoom-out").hidden = !range;

  const select = byId("refresh");
  // Rebuilding an open menu would close it.
  if (select.value === refresh) return;
  const option = (value) => el("option", { value }, value === "off" ? "Paused" : `Every ${value}`);
  fill(select, [...new Set([...INTERVALS, refresh])].map(option));
  select.value = refresh;
}
