// The form that asks for a token, on the dashboard and in the API explorer.

import { hasToken, setToken } from "./data/api.js";
import { el, fill } from "./dom.js";

/** Fill `box` with the form, for a request that failed with `error`. `retry()` follows a new token. */
export function askForToken(box, error, retry) {
  const problem = hasToken() ? `Refused: ${error.message}.` : "";
  setToken("");
  const field = el("input", {
    id: "token",
    type: "password",
    required: true,
    autocomplete: "off",
    "aria-describedby": "token-problem",
  });
  const submit = (event) => {
    event.preventDefault();
    setToken(field.value.trim());
    retry();
  };
  const form = el(
    "form",
    { class: "card gate", submit },
    el("h1", {}, "This server wants a token"),
    el("p", {}, "Enter its read or admin token. It stays in this tab, and out of links and copied commands."),
    el("label", { for: "token" }, "Token"),
    el("div", { class: "row" }, field, el("button", { class: "button primary" }, "Continue")),
    el("p", { id: "token-problem", class: "problem", role: "alert" }, problem),
  );
  fill(box, form);
  field.focus();
}
