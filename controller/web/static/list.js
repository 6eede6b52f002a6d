// The list of chains. Those that are not served say why.

import { byId, element, meter, show } from "./dom.js";
import { isPlaced, isServed, latencyParts, milliseconds, number } from "./format.js";

const MAX_ROWS = 200;
const byName = new Intl.Collator("en", { numeric: true }).compare;

function row(chain, selected) {
  const placed = isPlaced(chain);
  return element(
    `button.chain.${chain.state}`,
    { value: chain.name, ariaPressed: String(selected) },
    element("b", chain.name),
    element("span", placed && chain.state === "active" ? milliseconds(chain.latency_ms) : chain.state),
    element("span.summary", `${chain.source} → ${chain.target}`),
    placed && meter(latencyParts(chain), chain.max_latency_ms),
    chain.reason && element("span.why", chain.reason),
  );
}

export function drawList({ status, chain: selected }) {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const matches = (chain) => {
    const text = [chain.name, chain.state, chain.source, chain.target, ...chain.vnfs, ...chain.path].join(" ");
    return words.every((word) => text.toLowerCase().includes(word));
  };
  const problems = status.chains.filter((chain) => !isServed(chain));
  const chains = (byId("only-problems").checked ? problems : status.chains)
    .filter(matches)
    .sort((a, b) => isServed(a) - isServed(b) || byName(a.name, b.name));
  const list = byId("chains");
  const focused = list.contains(document.activeElement) ? document.activeElement.value : null;
  byId("problem-count").textContent = problems.length || "";
  show(
    list,
    chains.slice(0, MAX_ROWS).map((chain) => row(chain, chain.name === selected?.name)),
    chains.length > MAX_ROWS && element("p.empty", `${number(chains.length - MAX_ROWS)} more. Filter to find one.`),
    chains.length === 0 && element("p.empty", status.chains.length ? "No chain matches." : "No chains yet."),
  );
  [...list.children].find((child) => child.value === focused)?.focus({ preventScroll: true });
}

export function startList(redraw, selectChain) {
  byId("search").addEventListener("input", redraw);
  byId("only-problems").addEventListener("change", redraw);
  byId("chains").addEventListener("click", ({ target }) => {
    const picked = target.closest(".chain");
    if (picked) selectChain(picked.value);
  });
}
