// Who waits for whom: the waiters, what they waited for, and who ended those waits.
(() => {
  const { edges } = data;
  if (!edges.length) {
    byId("graph").append(html("p", {}, "No thread was held up by another, or by I/O."));
    return;
  }
  const [WIDTH, ROW, TOP] = [1184, 34, 26];
  const COLUMNS = [
    { field: "waiter", heading: "These threads", left: 1, width: 230 },
    { field: "what", heading: "waited for", left: 370, width: 444 },
    { field: "waker", heading: "until woken by", left: 953, width: 230 },
  ];
  const sums = (key) => edges.reduce((all, edge) => all.set(key(edge), (all.get(key(edge)) ?? 0) + edge.seconds), new Map());
  for (const column of COLUMNS) column.nodes = [...sums((edge) => edge[column.field])];
  const middle = (column, name) => TOP + ROW * column.nodes.findIndex(([own]) => own === name) + 13;
  const longest = Math.max(...COLUMNS[1].nodes.map(([, seconds]) => seconds));

  const links = [0, 1].flatMap((at) => {
    const [from, to] = [COLUMNS[at], COLUMNS[at + 1]];
    const [start, end] = [from.left + from.width, to.left];
    return [...sums((edge) => JSON.stringify([edge[from.field], edge[to.field]]))].map(([key, seconds]) => {
      const [y1, y2] = JSON.parse(key).map((name, side) => middle([from, to][side], name));
      const d = `M${start} ${y1}C${start + 70} ${y1} ${end - 70} ${y2} ${end} ${y2}`;
      return svg("path", { class: "edge", d, "stroke-width": Math.max(1, (20 * seconds) / longest) }, svg("title", {}, duration(seconds)));
    });
  });
  const nodes = COLUMNS.flatMap((column) => [
    svg("text", { class: "axis", x: column.left, y: 14 }, column.heading),
    ...column.nodes.map(([name, seconds]) => {
      const [y, room, letters] = [middle(column, name), Math.floor((column.width - 76) / 7), [...name]];
      return svg(
        "g",
        {},
        svg("title", {}, name),
        svg("rect", { class: "node", x: column.left, y: y - 13, width: column.width, height: 26, rx: 5 }),
        svg("text", { x: column.left + 8, y: y + 4 }, letters.length > room ? `…${letters.slice(1 - room).join("")}` : name),
        svg("text", { class: "axis", x: column.left + column.width - 8, y: y + 4, "text-anchor": "end" }, duration(seconds)),
      );
    }),
  ]);
  const height = TOP + ROW * Math.max(...COLUMNS.map((it) => it.nodes.length));
  const label = edges.map((it) => `${it.waiter} waited ${duration(it.seconds)} for ${it.what}, until woken by ${it.waker}.`).join(" ");
  byId("graph").append(svg("svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": label }, ...links, ...nodes));
})();
