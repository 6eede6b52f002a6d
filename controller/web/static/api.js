// Requests to the controller, and the token that they carry.

import { byId } from "./dom.js";

const field = byId("token");

/** The controller said no. `faults` locates the mistakes in YAML. */
export class Refusal extends Error {
  constructor(status, { error, faults }) {
    super(error);
    Object.assign(this, { status, faults });
  }
}

export async function request(path, options = {}) {
  const token = field.value.replace(/[^\w-]/g, "");
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`api/${path}`, { ...options, headers });
  const answer = await response.json();
  if (response.status === 401) field.hidden = false;
  if (!response.ok && response.status !== 409) throw new Refusal(response.status, answer);
  return answer;
}

export const post = (path, body) =>
  request(path, { method: "POST", body: JSON.stringify(body), headers: { "Content-Type": "application/json" } });

/** Take the token out of the address, where an audience could read it. The tab keeps it. */
export function startToken() {
  const load = () => {
    const given = new URLSearchParams(location.hash.slice(1)).get("token");
    if (given) {
      sessionStorage.setItem("token", given);
      history.replaceState(null, "", location.pathname);
    }
    field.value = sessionStorage.getItem("token") ?? "";
    field.hidden = field.value !== "";
  };
  field.addEventListener("input", () => sessionStorage.setItem("token", field.value));
  addEventListener("hashchange", load);
  load();
}
