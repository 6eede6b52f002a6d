// Light or dark: the system's choice until the user makes one.

import { byId } from "./dom.js";

const root = document.documentElement;
let colours = {};

/** A colour of base.css, for Plotly, which cannot read CSS variables. */
export const colour = (name) => (colours[name] ??= getComputedStyle(root).getPropertyValue(`--${name}`).trim());

/** The part of a Plotly layout that all plots share. */
export const plotStyle = (plot) => ({
  width: Math.max(plot.clientWidth, 10),
  height: Math.max(plot.clientHeight, 10),
  paper_bgcolor: "rgba(0,0,0,0)",
  plot_bgcolor: "rgba(0,0,0,0)",
  showlegend: false,
  font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("muted") },
  hoverlabel: { bgcolor: colour("card"), bordercolor: colour("link"), font: { color: colour("text") }, align: "left" },
});

export function startTheme(redraw) {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const update = () => {
    root.dataset.theme = localStorage.getItem("theme") ?? (system.matches ? "dark" : "light");
    colours = {};
    redraw();
  };
  system.addEventListener("change", update);
  byId("theme").addEventListener("click", () => {
    localStorage.setItem("theme", root.dataset.theme === "dark" ? "light" : "dark");
    update();
  });
  update();
}
