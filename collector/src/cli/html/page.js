"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

// A string among the children becomes a text node, so a target's text stays text.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function duration(seconds) {
  const units = [[3600, "h"], [60, "min"], [1, "s"], [1e-3, "ms"]];
  const [size, unit] = units.find(([size]) => seconds >= size) ?? [1e-6, "us"];
  return `${(seconds / size).toFixed(seconds / size < 10 ? 2 : seconds / size < 100 ? 1 : 0)} ${unit}`;
}

{
  const { title, states, findings, tables, notes } = data.overview;
  const theme = document.documentElement.dataset;
  theme.theme = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  byId("theme").onclick = () => (theme.theme = theme.theme === "dark" ? "light" : "dark");

  document.title = `waitscope: ${title}`;
  byId("title").textContent = title;
  byId("states").textContent = states;
  const none = findings ? "No finding: it is idle, or keeps up with ease." : "This snapshot is from a release that had no findings.";
  const items = (findings ?? []).map(([cause, summary]) => html("li", {}, html("b", {}, cause.replace("_", " ")), summary));
  byId("findings").append(...(items.length ? items : [html("li", {}, none)]));
  byId("notes").append(...notes.map((note) => html("li", {}, note)));

  for (const { title, headings, rows } of tables) {
    const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
    const body = html("tbody", {}, ...rows.map((cells) => row("td", cells)));
    byId("tables").append(html("table", {}, html("caption", {}, title), html("thead", {}, row("th", headings)), body));
  }
}
