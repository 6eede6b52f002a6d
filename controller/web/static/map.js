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

/** A hop as points, bent to its right by this share of its length. */
function curve(a, b, bend) {
  return Array.from({ length: 13 }, (_, step) => {
    const t = step / 12;
    const offset = 4 * bend * t * (1 - t);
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

function routeTraces(route, at, tint, roomy) {
  const ends = route.slice(1).map((stop, index) => [at.get(route[index].node), at.get(stop.node)]);
  const doublesBack = (a, b) => ends.some(([from, to]) => from === b && to === a);
  const hops = ends.map(([a, b]) => curve(a, b, doublesBack(a, b) ? 0.1 : 0));
  const heading = (hop) => (Math.atan2(hop[12].x - hop[0].x, hop[12].y - hop[0].y) * 180) / Math.PI;
  return [
    lines("glow", hops, { color: tint, width: roomy ? 13 : 8 }, 0.16),
    lines("route", hops, { color: tint, width: roomy ? 4.5 : 3 }),
    lines("flow", hops, { color: colour("card"), width: roomy ? 1.8 : 1.2, dash: "3px,13px" }),
    {
      uid: "arrows",
      ...columns(hops.map((hop) => hop[6])),
      mode: "markers",
      marker: { symbol: "triangle-up", size: roomy ? 15 : 9, color: tint, angle: hops.map(heading) },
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

function loadRing(node, { x, y }, size, faded) {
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
    opacity: faded ? 0.55 : 1,
    line: { width: size / 8, color: colour(share > 0.9 ? "warn" : "good") },
  };
}

/** A tag above each node where the chain starts, ends or visits VNFs. */
function tags(route, at, size, tint, roomy) {
  const rows = new Map();
  const add = (node, text) => rows.set(node, [...(rows.get(node) ?? []), text]);
  route.forEach(({ node, vnfs }, index) => {
    const steps = [index === 0 && "in", ...vnfs, index === route.length - 1 && "out"].filter(Boolean);
    if (steps.length) add(node, steps.join(" › "));
  });
  // Near an edge, a long tag grows towards the middle.
  const inward = (across, text) => {
    if (text.length < 12 || Math.abs(across - 0.5) < 0.3) return { xanchor: "center" };
    return across < 0.5 ? { xanchor: "left", xshift: -size } : { xanchor: "right", xshift: size };
  };
  return [...rows].map(([node, texts]) => ({
    ...at.get(node),
    ...inward(at.get(node).x / plot.clientWidth, texts.join("")),
    text: asLabel(shorten(texts.join("  |  "), 48)),
    showarrow: false,
    yanchor: "bottom",
    yshift: 0.6 * size,
    bgcolor: tint,
    borderpad: roomy ? 4 : 1,
    font: { size: roomy ? 12 : 9, weight: 700, color: colour("on-accent") },
  }));
}

/** Each node's place in pixels, inside a border for tags. Only a map of no real place is stretched. */
function project(nodes, places, { width, height }) {
  const axis = (name, pixels) => {
    const values = nodes.map((node) => places.get(node.name)[name]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return { centre: (low + high) / 2, scale: Math.max(pixels, 50) / (high - low || 1e-9) };
  };
  const [across, up] = [axis("x", 0.84 * width), axis("y", height - 110)];
  const stretch = nodes.some((node) => node.latitude != null) ? 1.2 : 2.2;
  const [xScale, yScale] = [Math.min(across.scale, stretch * up.scale), Math.min(up.scale, stretch * across.scale)];
  const toPixels = ({ x, y }) => ({
    x: width / 2 + (x - across.centre) * xScale,
    y: height / 2 - 6 + (y - up.centre) * yScale,
  });
  return new Map(nodes.map((node) => [node.name, toPixels(places.get(node.name))]));
}

/** `places` has each node's position, at any scale. `chain` may be a preview, not yet applied. */
export function drawMap({ status, places, chain, node: selectedNode }, selectNode) {
  const style = plotStyle(plot);
  const nodes = status.nodes.filter((node) => places.has(node.name));
  const at = project(nodes, places, style);
  const links = cables(status).filter((link) => at.has(link.source) && at.has(link.target));
  const route = chain && isPlaced(chain) && chain.path.every((name) => at.has(name)) ? stops(chain) : [];
  const marked = new Set([...route.map((stop) => stop.node), selectedNode?.name]);
  const roomy = nodes.length <= ROOMY_NODES && style.width > 480;
  const size = Math.max(10, Math.min(46, 0.25 * Math.sqrt((style.width * style.height) / nodes.length)));
  const tint = colour(chain?.state === "preview" ? "warn" : "accent");
  const faded = (node) => !roomy && route.length > 0 && !marked.has(node.name);

  const data = [
    ...linkTraces(links, at, roomy),
    ...routeTraces(route, at, tint, roomy),
    ...nodeTraces(nodes, at, size, marked, roomy),
  ];
  const layout = {
    ...style,
    margin: { l: 0, r: 0, t: 0, b: 0 },
    xaxis: { visible: false, range: [0, style.width] },
    yaxis: { visible: false, range: [0, style.height] },
    dragmode: "pan",
    hovermode: "closest",
    uirevision: `${viewRevision} ${style.width} ${style.height}`,
    shapes: nodes.filter((node) => node.active).map((node) => loadRing(node, at.get(node.name), size, faded(node))),
    annotations: tags(route, at, size, tint, roomy),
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
