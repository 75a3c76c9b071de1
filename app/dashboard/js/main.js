// Loads the view whenever the URL changes or a refresh is due.

import { showFilters, showGrouping } from "./controls/filters.js";
import { metricsRequest, showMetrics } from "./controls/metrics.js";
import { prefersDark, showOptions } from "./controls/options.js";
import { showRange } from "./controls/range.js";
import { ApiError, setToken } from "./data/api.js";
import { Batch } from "./data/batch.js";
import { askLabels, chooseGrouping } from "./data/grouping.js";
import { askDuringRise } from "./data/incident.js";
import { askDetails, askSummary, summaryRequest } from "./data/queries.js";
import { byId } from "./dom.js";
import { parseDuration } from "./format.js";
import { curve } from "./panels/curve.js";
import { groups } from "./panels/groups.js";
import { heatmap } from "./panels/heatmap.js";
import { histogram } from "./panels/histogram.js";
import { tiles } from "./panels/tiles.js";
import { timeline } from "./panels/timeline.js";
import { verdict } from "./panels/verdict.js";
import { currentScreen, setScreen, showBanners, showFailure, showNoSamples, showWelcome } from "./screens.js";
import { current, onChange, settle } from "./state.js";
import { askForToken } from "./token.js";

const PANELS = [...verdict, tiles, timeline, heatmap, groups, histogram, curve];
const SELECTION = ["metric", "filters", "window", "range"];
// The rest of the state needs no new answers: it changes how charts are drawn, or only the table.
const QUERIED = [...SELECTION, "by", "percentiles", "focus", "threshold", "scale", "lines"];
const CHARTED = ["tz", "theme"];
const REUSE_MILLISECONDS = 30_000;
// An open tab keeps the server busy for at most a quarter of the time.
const REST_PER_LOAD = 3;
const WELCOME_POLL_SECONDS = 2;
const LONGEST_WAIT_SECONDS = 86_400;

let batch = null;
// The answers for the current state, as promises, and when a load last brought all of them.
let details = null;
let loadedAt = null;
// What the banners said of the figures on show; it holds for as long as they stay.
let caveats = {};
// All that the banners say now, kept to write their times in another zone.
let banners = {};
let loadSeconds = 0;
let timer;

function showControls() {
  const state = current();
  document.title = state.metric ? `${state.metric} · Ogive` : "Ogive";
  byId("title").textContent = byId("title").title = state.metric;
  showFilters(state);
  showRange(state);
  showOptions(state);
  showMetrics();
}

function setBanners(content) {
  banners = content;
  showBanners(current(), banners);
}

const paint = (panels = PANELS) =>
  Promise.all(panels.map((panel) => panel.paint(current(), details, loadedAt != null)));

function paintUngrouped(summary, own) {
  const state = { ...current(), by: [] };
  const early = askDetails(state, summary, own);
  setScreen("panels");
  for (const panel of PANELS) if (!panel.needs.includes("groups")) panel.paint(state, early, false);
}

async function showView(own) {
  const names = await own.ask(metricsRequest());
  showMetrics(names);
  if (!names.values.length && !names.partial) return showWelcome();
  if (!names.values.length && !current().metric) throw new ApiError(503, "The metrics can't be listed.");
  if (!current().metric) settle({ metric: names.values[0] });
  showControls();
  if (currentScreen() !== "notice") setScreen("panels");

  const [labels, summary] = await Promise.all([askLabels(current(), own), askSummary(current(), own)]);
  own.widened = summary.range_widened ? summary : null;
  // The warning must be there when the first figures are, and not only once the last panel has loaded.
  if (loadedAt == null) setBanners({ widened: own.widened });
  if (summary.results.length && current().by == null) {
    // Choosing can take several queries, which most panels need not wait for.
    const choice = chooseGrouping(current(), labels, summary, own);
    paintUngrouped(summary, own);
    const by = await choice;
    if (own.aborted) return;
    settle({ by });
  }
  const state = current();
  showGrouping(state, labels);
  if (!summary.results.length) {
    details = null;
    const ever = summary.from && (await own.ask(summaryRequest({ ...state, range: null, window: "all" })));
    return showNoSamples(state, ever?.results[0], own.partial);
  }
  setScreen("panels");
  details = { ...askDetails(state, summary, own), duringRise: askDuringRise(state, summary, own) };
  await paint();
}

/** `earlier` is a batch whose answers still hold. */
async function load(earlier) {
  clearTimeout(timer);
  batch?.abort();
  const own = (batch = new Batch(earlier));
  const started = Date.now();
  document.body.dataset.loading = "true";
  let failure;
  try {
    await showView(own);
  } catch (error) {
    if (!(error instanceof ApiError) && !own.aborted) reportError(error);
    failure = error;
  }
  if (own.aborted) return;
  document.body.dataset.loading = "false";
  loadSeconds = (Date.now() - started) / 1000;
  conclude(own, failure);
}

function conclude({ errors, partial, warnings, widened }, failure) {
  const refusal = errors.find((error) => error.wantsToken);
  if (refusal) {
    setScreen("token");
    setBanners({});
    return askForToken(byId("gate"), refusal, () => load());
  }
  const hasOldContent = loadedAt != null && currentScreen() === "panels";
  if (!(failure && hasOldContent)) caveats = { partial, warnings, widened };
  if (failure && !hasOldContent) {
    showFailure(current(), failure, () => load());
    setBanners(caveats);
  } else {
    setBanners({ ...caveats, errors, staleSince: hasOldContent && loadedAt });
  }
  if (!failure && !errors.length) loadedAt = Date.now();
  scheduleRefresh();
}

/** The wait starts when a load ends, so refreshes never pile up. */
function scheduleRefresh() {
  clearTimeout(timer);
  const interval = currentScreen() === "welcome" ? WELCOME_POLL_SECONDS : parseDuration(current().refresh);
  if (!interval || document.body.dataset.loading === "true" || currentScreen() === "token") return;
  const seconds = Math.min(Math.max(interval, REST_PER_LOAD * loadSeconds, 1), LONGEST_WAIT_SECONDS);
  timer = setTimeout(function refresh() {
    if (document.hidden) timer = setTimeout(refresh, 1000);
    else load();
  }, seconds * 1000);
}

function redraw(panels) {
  showControls();
  if (details) paint(panels);
}

onChange((before) => {
  const differs = (names) =>
    names.some((name) => JSON.stringify(before[name]) !== JSON.stringify(current()[name]));
  if (!differs(QUERIED)) {
    redraw(differs(CHARTED) ? PANELS : [groups]);
    setBanners(banners);
    return scheduleRefresh();
  }
  details = loadedAt = null;
  setBanners({ ...banners, widened: null });
  showControls();
  for (const panel of PANELS) panel.outdate();
  load(!differs(SELECTION) && Date.now() - batch.started < REUSE_MILLISECONDS ? batch : null);
});

prefersDark.addEventListener("change", () => redraw());
byId("reload").addEventListener("click", () => load());
byId("skip").addEventListener("click", () => byId("main").focus());
byId("sign-out").addEventListener("click", () => {
  setToken("");
  location.reload();
});
showControls();
load();
// A canvas keeps the font that it was drawn in.
document.fonts.ready.then(() => redraw());
