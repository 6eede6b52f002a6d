// The network: links, nodes with a ring for their load, and the route of one chain.

import { asLabel, byId } from "./dom.js";
import { bitRate, cables, isPlaced, milliseconds, number, shorten, stops, usedCores } from "./format.js";
import { colour, plotStyle } from "./theme.js";

const plot = byId("map");
const CONFIG = { displayModeBar: false, scrollZoom: true, doubleClick: false, showTips: false };
const ROOMY_NODES = 24; // up to here there is room for every label
let drawn = null;
let viewRevision = 0;
let listening = false;

const load = (node) => (node.cores ? usedCores(node) / node.cores : 0);
const middle = (a, b) => ({ x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 });
const columns = (points) => ({ x: points.map((p) => p?.x ?? null), y: points.map((p) => p?.y ?? null) });

function lines(uid, paths, line, opacity = 1) {
  const points = paths.flatMap((path) => [...path, null]);
  return { uid, ...columns(points), mode: "lines", line, opacity, hoverinfo: "skip" };
}

/** A hop bends to its right, so that a route that doubles back shows both ways. */
function bend(a, b) {
  return Array.from({ length: 13 }, (_, step) => {
    const t = step / 12;
    const offset = 0.32 * t * (1 - t);
    return { x: a.x + (b.x - a.x) * t + (b.y - a.y) * offset, y: a.y + (b.y - a.y) * t - (b.x - a.x) * offset };
  });
}

function linkTraces(links, at, roomy) {
  const ends = (link) => [at.get(link.source), at.get(link.target)];
  const failed = links.filter((link) => !link.up);
  const describe = (link) =>
    `<b>${asLabel(link.source)} – ${asLabel(link.target)}</b><br>` +
    (link.up ? `${milliseconds(link.latency_ms)}, ${bitRate(link.reserved_bps)} reserved` : "failed");
  return [
    lines("links", links.filter((link) => link.up).map(ends), { color: colour("link"), width: roomy ? 2 : 1.2 }),
    lines("failed", failed.map(ends), { color: colour("bad"), width: 2, dash: "6px,5px" }),
    {
      uid: "middles",
      ...columns(links.map((link) => middle(...ends(link)))),
      mode: "markers",
      marker: { symbol: "x", size: 13, color: colour("bad"), opacity: links.map((link) => (link.up ? 0 : 1)) },
      hoverinfo: "text",
      hovertext: links.map(describe),
    },
  ];
}

function routeTraces(route, at, tint) {
  const hops = route.slice(1).map((stop, index) => bend(at.get(route[index].node), at.get(stop.node)));
  const heading = (hop) => (Math.atan2(hop[12].x - hop[0].x, hop[12].y - hop[0].y) * 180) / Math.PI;
  return [
    lines("glow", hops, { color: tint, width: 13 }, 0.16),
    lines("route", hops, { color: tint, width: 4.5 }),
    lines("flow", hops, { color: colour("card"), width: 1.8, dash: "3px,13px" }),
    {
      uid: "arrows",
      ...columns(hops.map((hop) => hop[6])),
      mode: "markers",
      marker: { symbol: "triangle-up", size: 13, color: tint, angle: hops.map(heading) },
      hoverinfo: "skip",
    },
  ];
}

function nodeTraces(nodes, at, size, marked, roomy) {
  const places = columns(nodes.map((node) => at.get(node.name)));
  const sizes = nodes.map((node) => (node.active ? size : 0.55 * size));
  const rim = (node) => (!node.connected ? "bad" : node.active ? "border" : marked.has(node.name) ? "accent" : "link");
  const describe = (node) =>
    `<b>${asLabel(node.name)}</b><br>` +
    (node.cores ? `${number(usedCores(node))} of ${number(node.cores)} cores` : "forwards only") +
    (node.connected ? "" : "<br>not connected");
  const named = (node) => nodes.length <= 150 || marked.has(node.name) || !node.connected;
  return [
    {
      uid: "names",
      ...places,
      mode: "markers+text",
      marker: { size: sizes.map((each) => each + 2), opacity: 0 },
      text: nodes.map((node) => (named(node) ? asLabel(shorten(node.name, 16)) : "")),
      textposition: "bottom center",
      textfont: {
        size: roomy ? 13 : 9,
        weight: nodes.map((node) => (marked.has(node.name) ? 700 : 400)),
        color: nodes.map((node) => colour(!node.connected ? "bad" : marked.has(node.name) ? "text" : "muted")),
        shadow: `0 0 3px ${colour("card")}, 0 0 3px ${colour("card")}, 0 0 3px ${colour("card")}`,
      },
      hoverinfo: "skip",
    },
    {
      uid: "nodes",
      ...places,
      mode: "markers+text",
      marker: {
        size: sizes,
        color: colour("card"),
        opacity: 1,
        line: { width: nodes.map((node) => size / (node.active ? 8 : 14)), color: nodes.map((node) => colour(rim(node))) },
      },
      text: nodes.map((node) => (roomy && node.active ? `${Math.round(100 * load(node))}%` : "")),
      textfont: { size: size / 3.7, weight: 700, color: colour("text") },
      customdata: nodes.map((node) => node.name),
      hoverinfo: "text",
      hovertext: nodes.map(describe),
    },
  ];
}

function loadRing(node, { x, y }, size) {
  const share = Math.min(1, load(node));
  const points = Array.from({ length: 33 }, (_, step) => {
    const angle = (2 * Math.PI * share * step) / 32;
    return `${((size / 2) * Math.sin(angle)).toFixed(2)},${((size / 2) * Math.cos(angle)).toFixed(2)}`;
  });
  return {
    type: "path",
    path: `M${points.join("L")}`,
    xsizemode: "pixel",
    ysizemode: "pixel",
    xanchor: x,
    yanchor: y,
    line: { width: size / 8, color: colour(share > 0.9 ? "warn" : "good") },
  };
}

/** A tag above each node where the chain starts, ends or visits VNFs. */
function tags(route, at, size, tint) {
  const rows = new Map();
  const add = (node, text) => rows.set(node, [...(rows.get(node) ?? []), text]);
  route.forEach(({ node, vnfs }, index) => {
    const steps = [index === 0 && "in", ...vnfs, index === route.length - 1 && "out"].filter(Boolean);
    if (steps.length) add(node, asLabel(shorten(steps.join(" › "), 48)));
  });
  return [...rows].map(([node, texts]) => ({
    ...at.get(node),
    text: texts.join("<br>"),
    showarrow: false,
    yanchor: "bottom",
    yshift: size / 2 + 6,
    bgcolor: tint,
    borderpad: 4,
    font: { size: 12, weight: 700, color: colour("on-accent") },
  }));
}

/** Axis ranges at one scale, with a border of pixels for rings and tags. */
function fit(points, { width, height }) {
  const extent = (values) => [Math.min(...values), Math.max(...values)];
  const [[left, right], [bottom, top]] = [extent(points.map((p) => p.x)), extent(points.map((p) => p.y))];
  const perPixel = Math.max((right - left) / (0.8 * width), (top - bottom) / Math.max(height - 110, 50)) || 1;
  const around = (centre, pixels) => [centre - (pixels * perPixel) / 2, centre + (pixels * perPixel) / 2];
  return [around((left + right) / 2, width), around((bottom + top) / 2 + 10 * perPixel, height)];
}

/** `at` maps each node's name to its place. `chain` may be a preview, not yet applied. */
export function drawMap({ status, at, chain, node: selectedNode }, selectNode) {
  const nodes = status.nodes.filter((node) => at.has(node.name));
  const links = cables(status).filter((link) => at.has(link.source) && at.has(link.target));
  const route = chain && isPlaced(chain) && chain.path.every((name) => at.has(name)) ? stops(chain) : [];
  const marked = new Set([...route.map((stop) => stop.node), selectedNode?.name]);
  const style = plotStyle(plot);
  const roomy = nodes.length <= ROOMY_NODES && style.width > 480;
  const size = Math.max(10, Math.min(46, 0.25 * Math.sqrt((style.width * style.height) / nodes.length)));
  const tint = colour(chain?.state === "preview" ? "warn" : "accent");
  const [xRange, yRange] = fit(nodes.length ? nodes.map((node) => at.get(node.name)) : [{ x: 0, y: 0 }], style);

  const data = [
    ...linkTraces(links, at, roomy),
    ...routeTraces(route, at, tint),
    ...nodeTraces(nodes, at, size, marked, roomy),
  ];
  const layout = {
    ...style,
    margin: { l: 0, r: 0, t: 0, b: 0 },
    xaxis: { visible: false, range: xRange },
    yaxis: { visible: false, range: yRange },
    dragmode: "pan",
    hovermode: "closest",
    uirevision: `${viewRevision} ${xRange} ${yRange}`,
    shapes: nodes.filter((node) => node.active).map((node) => loadRing(node, at.get(node.name), size)),
    annotations: tags(route, at, size, tint),
  };
  byId("no-switches").hidden = nodes.length > 0;

  // Drawing interrupts a hover or a drag, so draw only a picture that differs.
  const picture = JSON.stringify([data, layout]);
  if (picture === drawn) return;
  drawn = picture;
  Plotly.react(plot, data, layout, CONFIG);
  if (!listening) {
    plot.on("plotly_click", ({ points: [{ customdata }] }) => customdata != null && selectNode(customdata));
    listening = true;
  }
}

/** Undo the user's zoom and pan at the next drawing. */
export function resetView() {
  viewRevision += 1;
}
