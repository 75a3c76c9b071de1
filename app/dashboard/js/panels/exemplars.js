// The slowest requests of the range that name a trace.

import { copy } from "../clipboard.js";
import { traceLink, unitOf } from "../data/metadata.js";
import { button, byId, el, fill, table } from "../dom.js";
import { clock, formatValue, toSeconds } from "../format.js";
import { Panel } from "./panel.js";

/** A link to the trace, or without a template for links, a button that copies its id. */
function traceCell(traceId, index) {
  const href = traceLink(traceId);
  const shared = { class: "trace", "data-key": `${index} ${traceId}` };
  if (href) return el("a", { ...shared, href, target: "_blank", rel: "noopener noreferrer" }, traceId);
  const click = () => copy(traceId, "the trace id");
  return button({ ...shared, title: "Copy the trace id", click }, traceId);
}

function labelsCell(labels) {
  const text = Object.entries(labels)
    .map(([label, value]) => `${label}=${value}`)
    .join(" · ");
  return el("span", { title: text }, text);
}

function render(state, { exemplars: answer }) {
  byId("exemplars").hidden = answer.exemplars.length === 0;
  const unit = unitOf(state.metric);
  const { moment } = clock(state.tz === "utc");
  const rows = answer.exemplars.map(({ value, time, trace_id: traceId, labels }, index) => [
    formatValue(value, unit),
    moment(Math.floor(toSeconds(time))),
    labelsCell(labels),
    traceCell(traceId, index),
  ]);
  fill(byId("exemplar-list"), table(["Value", "Time", "Labels", "Trace"], rows));
  return { request: answer.request, caption: ["of those that name a trace"] };
}

export const exemplars = new Panel("exemplars", ["exemplars"], render);
