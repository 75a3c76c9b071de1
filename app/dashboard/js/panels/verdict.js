// The three answers at the top: since when, for whom, how bad.

import {
  isThin,
  jumpOf,
  NOTABLE_CHANGE,
  NOTABLE_RISE,
  relativeChange,
  riseOf,
  valueAt,
} from "../data/analysis.js";
import { comparisonOf } from "../data/comparison.js";
import { compareGroups, risenRows, risenShare } from "../data/groups.js";
import { unitOf } from "../data/metadata.js";
import { byId, el, fill } from "../dom.js";
import { clock, counted, formatCount, formatDuration, formatValue, toSeconds } from "../format.js";
import { drillInto, labelValue, viewLink } from "../state.js";
import { changeMark, percentileValue } from "./marks.js";
import { Panel } from "./panel.js";

// With more of the samples than this in groups that rose, naming one of them would mislead.
const WIDESPREAD = 0.75;

const highest = (items, measure) => items.reduce((a, b) => (measure(b) > measure(a) ? b : a));

function card(id, needs, conclude) {
  return new Panel(id, needs, (state, answers) => {
    const words = { name: `p${state.focus}`, unit: unitOf(state.metric), ...clock(state.tz === "utc") };
    const { headline, detail, alarm = false, action } = conclude(state, answers, words);
    byId(id).classList.toggle("alarm", alarm);
    fill(
      byId(id).querySelector(".body"),
      el("p", { class: "headline" }, headline),
      el("p", { class: "detail" }, detail),
      action && el("a", { class: "action", "data-key": id, ...viewLink(action.changes) }, action.text),
    );
  });
}

/** The closer view includes as much time before the rise, so that it still shows as one. */
const zoomTo = ({ from, to }) => ({ text: "Zoom in", changes: { range: { from: 2 * from - to, to } } });

function sinceWhen({ focus }, { timeline }, { name, unit, moment, span }) {
  const steps = timeline?.results ?? [];
  if (!steps.length) return { headline: "No history", detail: "These samples count towards all time only." };
  const rise = riseOf(timeline, focus);
  const jump = rise ? null : jumpOf(timeline, focus);
  if (jump) {
    const [usual, level] = [jump.usual, jump.level].map((value) => formatValue(value, unit));
    const detail = `${name} is near ${level}, up from ${usual}, but only in the last steps.`;
    return { headline: `Perhaps since ${moment(jump.from)}`, detail, action: zoomTo(jump) };
  }
  if (!rise) {
    const peak = highest(steps, (result) => valueAt(result, focus));
    return {
      headline: steps.length < 6 ? "Too little history" : "No lasting rise",
      detail: [
        `${name} peaked at `,
        percentileValue(peak, focus, unit),
        ` (${moment(toSeconds(peak.time))}).`,
      ],
    };
  }
  const [usual, level] = [rise.usual, rise.level].map(
    (value) => (rise.thin ? "~" : "") + formatValue(value, unit),
  );
  const lasted = formatDuration(rise.to - rise.from);
  const action = zoomTo(rise);
  if (rise.fromStart) {
    return { headline: `Down since ${moment(rise.to)}`, detail: `${name} fell from ${level} to ${usual}.` };
  }
  if (rise.ongoing) {
    const detail = `${name} has been near ${level} for ${lasted}, up from ${usual}.`;
    return { headline: `Since ${moment(rise.from)}`, detail, alarm: true, action };
  }
  const detail = `Recovered: ${name} was near ${level} for ${lasted}, up from ${usual}.`;
  return { headline: span(rise.from, rise.to), detail, action };
}

function forWhom(state, { summary, duringRise, ...overall }, { name, unit }) {
  const isDuring =
    duringRise && risenRows(compareGroups(state, duringRise.groups, duringRise.baselineGroups)).length;
  const { groups, baselineGroups } = isDuring ? duringRise : overall;
  const regroup = { text: "Find a label", changes: { by: null } };
  if (!groups?.results.length) {
    if (summary.results[0].series === 1)
      return { headline: "One series", detail: "There is nothing to compare." };
    return { headline: "Not grouped", detail: "Group by a label to see who is affected.", action: regroup };
  }
  const rows = compareGroups(state, groups, baselineGroups);
  const risen = risenRows(rows);
  const all = counted(groups.total, "group");
  // Two values of a label are measured at the same time, so neither of them rose.
  const isOverTime = isDuring || !comparisonOf(state).filters;
  const trusted = rows.find((row) => !isThin(row.count, state.focus));
  const row = risen.length ? highest(risen, ({ change }) => change) : (trusted ?? rows[0]);
  const action = { text: "Drill in", changes: drillInto(row.labels) };
  if (risen.length > 1 && risenShare(rows) > WIDESPREAD) {
    const headline = risen.length === groups.total ? `All ${all}` : `${formatCount(risen.length)} of ${all}`;
    return {
      headline,
      detail: `The ${isOverTime ? "rise" : "difference"} is not tied to one ${state.by.join(" and ")}.`,
      alarm: true,
      action: regroup,
    };
  }
  const value = percentileValue(row, state.focus, unit);
  const isNamed = state.by.some((label) => labelValue(row.labels, label));
  const label = isNamed && el("small", {}, `${state.by.join(" · ")} `);
  const headline = [
    el("span", { class: "name", title: row.name }, label, row.name),
    changeMark(row.change, row),
  ];
  if (!risen.length) {
    const among = row === rows[0] ? all : "those with enough samples";
    return { headline, detail: [`Highest ${name} of ${among}, at `, value, "."], action };
  }
  const before = formatValue(valueAt(row.before, state.focus), unit);
  const count = `${formatCount(risen.length)} of ${all} ${isOverTime ? "rose" : "higher"}.`;
  const lead = isDuring ? `During the rise, ${name} was ` : `${name} is `;
  const detail = [lead, value, `, ${isOverTime ? "from" : "against"} ${before}. ${count}`];
  return { headline, detail, alarm: true, action };
}

function howBad(state, { summary, baseline }, { name, unit }) {
  const { focus } = state;
  const { where, filters } = comparisonOf(state);
  const [higher, lower, too] = filters ? ["Above", "Below", "is higher"] : ["Up from", "Down from", "rose"];
  const [now] = summary.results;
  const before = baseline?.results[0];
  const change = relativeChange(valueAt(now, focus), valueAt(before, focus));
  const thin = isThin(Math.min(now.count, before?.count ?? Infinity), focus);
  const trend = Math.abs(change) < NOTABLE_CHANGE ? "Level with" : change > 0 ? higher : lower;
  let detail = baseline ? `No samples ${where} to compare with.` : "Nothing to compare with.";
  if (before) {
    const median = relativeChange(valueAt(now, 50), valueAt(before, 50));
    const medianNote = median >= NOTABLE_RISE ? ` p50 ${too} too.` : "";
    detail = [
      `${change == null ? "Against" : trend} `,
      percentileValue(before, focus, unit),
      ` ${where}.`,
      change >= NOTABLE_RISE && focus > 50 && medianNote,
    ];
  }
  if (isThin(now.count, focus)) detail = `Only ${counted(now.count, "sample")}: too few to trust ${name}.`;
  return {
    headline: [
      el("span", { class: "name" }, el("small", {}, `${name} `), percentileValue(now, focus, unit)),
      changeMark(change, { thin }),
    ],
    detail,
    alarm: change >= NOTABLE_RISE && !thin,
  };
}

export const verdict = [
  card("since", ["timeline"], sinceWhen),
  card("whom", ["summary", "groups", "baselineGroups", "duringRise"], forWhom),
  card("how", ["summary", "baseline"], howBad),
];
