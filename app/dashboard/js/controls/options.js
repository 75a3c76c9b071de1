// Percentiles, threshold, scale and theme.

import { copy } from "../clipboard.js";
import { unitOf } from "../data/metadata.js";
import { byId, debounce, prefersDark, setField, setProblem } from "../dom.js";
import { current, MAX_PERCENTILES, parseNumber, parsePercentiles, update } from "../state.js";

const [percentiles, threshold, log, theme] = ["percentiles", "threshold", "log", "theme"].map(byId);
const systemTheme = () => (prefersDark.matches ? "dark" : "light");
const otherTheme = ({ theme }) => ((theme === "auto" ? systemTheme() : theme) === "dark" ? "light" : "dark");

percentiles.addEventListener("change", () => {
  const parsed = parsePercentiles(percentiles.value);
  setProblem(
    percentiles,
    parsed ? "" : `Give up to ${MAX_PERCENTILES} numbers from 0 to 100, such as 50, 99.9`,
  );
  if (parsed) update({ percentiles: parsed });
});

function applyThreshold() {
  const parsed = parseNumber(threshold.value);
  setProblem(threshold, parsed != null || !threshold.value.trim() ? "" : "give a plain number, like 250");
  update({ threshold: parsed }, { replace: true });
}

threshold.addEventListener("input", debounce(applyThreshold, 300));
log.addEventListener("change", () => update({ scale: log.checked ? "log" : "linear" }));
byId("copy-link").addEventListener("click", () => copy(location.href, "the link to this view"));
theme.addEventListener("click", () => {
  const wanted = otherTheme(current());
  update({ theme: wanted === systemTheme() ? "auto" : wanted, page: current().page }, { replace: true });
});

export function showOptions(state) {
  setField(percentiles, state.percentiles.join(", "));
  if (parseNumber(threshold.value) !== state.threshold) setField(threshold, state.threshold ?? "");
  byId("threshold-unit").textContent = unitOf(state.metric);
  const looks = { theme: state.theme, tz: state.tz };
  const kept = Object.entries(looks).filter(([, value]) => value !== "auto" && value !== "local");
  byId("status-link").search = new URLSearchParams(kept);
  log.checked = state.scale === "log";
  document.documentElement.dataset.theme = state.theme;
  theme.textContent = otherTheme(state) === "dark" ? "Dark theme" : "Light theme";
}
