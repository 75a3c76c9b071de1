import { latestOnly } from "../data/api.js";
import { byId, debounce, el, fill } from "../dom.js";
import { formatCount } from "../format.js";

export const SUGGESTIONS = 50;

/**
 * Completion for a text field, in the list that its `aria-controls` names.
 * `request(text)` gives the listing to ask for, or null; `picked()` follows a choice.
 */
export function combobox(field, request, picked) {
  const list = byId(field.getAttribute("aria-controls"));
  const ask = latestOnly();
  let words = [];
  let active = -1;

  function show(found, note) {
    words = found;
    const option = (word, i) =>
      el("li", { id: `${list.id}-${i}`, role: "option", click: () => pick(word) }, word);
    fill(list, words.map(option), note && el("li", { class: "note", role: "presentation" }, note));
    list.hidden = !list.children.length;
    field.setAttribute("aria-expanded", String(!list.hidden));
    highlight(-1);
  }

  function highlight(index) {
    active = index;
    words.forEach((_, i) => list.children[i].setAttribute("aria-selected", String(i === index)));
    field.setAttribute("aria-activedescendant", list.children[index]?.id ?? "");
    list.children[index]?.scrollIntoView({ block: "nearest" });
  }

  function pick(word) {
    field.value = word;
    show([]);
    picked();
  }

  async function suggest() {
    const listing = request(field.value);
    if (!listing) return show([]);
    const answer = await ask(listing).catch((error) => ({ values: [], failure: error.message }));
    if (field !== document.activeElement) return;
    const all = answer.values ?? answer.labels;
    const more =
      answer.total > all.length && `${formatCount(answer.total - all.length)} more; type to narrow`;
    show(
      all.filter((word) => word !== "__name__"),
      answer.failure ?? more,
    );
  }

  field.addEventListener("focus", suggest);
  field.addEventListener("input", () => highlight(-1));
  field.addEventListener("input", debounce(suggest, 120));
  field.addEventListener("blur", () => show([]));
  // A click on an option must not take the focus, or the list would close before it lands.
  list.addEventListener("mousedown", (event) => event.preventDefault());
  field.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && active >= 0) pick(words[active]);
    else if (event.key === "ArrowDown" && words.length) highlight((active + 1) % words.length);
    else if (event.key === "ArrowUp" && words.length) highlight((active > 0 ? active : words.length) - 1);
    else return;
    event.preventDefault();
  });
}
