import { byId, debounce, el } from "./dom.js";

const hideToast = debounce(() => (byId("toast").textContent = ""), 2500);

export async function copy(text, what) {
  let copied = true;
  try {
    await navigator.clipboard.writeText(text);
  } catch {
    copied = copyBySelection(text);
  }
  byId("toast").textContent = copied ? `Copied ${what}` : "The browser did not allow copying";
  hideToast();
}

// Pages served over plain HTTP from another machine have no navigator.clipboard.
function copyBySelection(text) {
  const focused = document.activeElement;
  const area = document.body.appendChild(el("textarea", { class: "offscreen" }, text));
  area.select();
  const copied = document.execCommand("copy");
  area.remove();
  focused.focus();
  return copied;
}
