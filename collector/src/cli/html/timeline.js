// The stacked timeline of threads by state and class.
(() => {
  const { bars, layers, gaps, isHistory, utcOffset } = data.timeline;
  const box = byId("timeline");
  if (!bars.length) {
    box.replaceWith(html("p", {}, "These tables have no seconds to draw."));
    byId("timeline-keys").remove();
    return;
  }
  const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [1184, 210, 44, 8, 186];
  const STATES = { cpu: "#2f9e60", runqueue: "#e0a400", throttled: "#9a5bd6", idle: "#98a2ad" };
  const BLOCKED = ["#d6453d", "#2a7fd4", "#e9792b", "#14a3a3", "#d1569c", "#8a6a3d", "#5b63c9", "#8f9a2b"];
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const blocked = layers.filter((it) => it.state === "blocked").sort((a, b) => sum(b.threads) - sum(a.threads));
  for (const layer of layers) {
    layer.color = STATES[layer.state] ?? BLOCKED[blocked.indexOf(layer) % BLOCKED.length];
    // Idle threads are often so many that they would flatten the rest.
    layer.isShown = layer.state !== "idle";
  }
  const ends = [...bars, ...gaps].flat();
  const whole = [Math.min(...ends), Math.max(...ends)];
  let range = whole;

  const stamp = (time, offset = utcOffset) => new Date((time + offset) * 1000).toISOString().slice(0, 19);
  const x = (time) => LEFT + (WIDTH - LEFT) * Math.min(1, Math.max(0, (time - range[0]) / (range[1] - range[0])));
  const overlap = ([start, end]) => Math.max(0, Math.min(end, range[1]) - Math.max(start, range[0]));

  function axes(most, y) {
    const STEPS = [1, 2, 5, 10, 30, 60, 300, 600, 1800, 3600, 10800, 43200, 86400];
    const length = range[1] - range[0];
    const step = STEPS.find((it) => length / it <= 10) ?? 86400 * Math.ceil(length / 864000);
    const parts = [0, most / 2, most].flatMap((value) => [
      svg("line", { class: "rule", x1: LEFT, x2: WIDTH, y1: y(value), y2: y(value) }),
      svg("text", { class: "axis", x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, `${+value.toPrecision(3)}`),
    ]);
    for (let time = Math.ceil((range[0] + utcOffset) / step) * step - utcOffset; x(time) < WIDTH - 30; time += step) {
      const label = step < 10800 ? stamp(time).slice(11) : stamp(time).slice(5, 16).replace("T", " ");
      parts.push(svg("text", { class: "axis", x: x(time), y: HEIGHT - 6, "text-anchor": "middle" }, label));
    }
    return parts;
  }

  function draw() {
    const visible = bars.map((_, at) => at).filter((at) => overlap(bars[at]) > 0);
    const shown = layers.filter((it) => it.isShown);
    const peak = Math.max(0.1, ...visible.map((at) => sum(shown.map((it) => it.threads[at]))));
    const unit = 10 ** Math.floor(Math.log10(peak));
    const most = unit * [1, 1.5, 2, 3, 4, 5, 6, 8, 10].find((it) => it * unit >= peak * 0.999);
    const y = (threads) => BOTTOM - ((BOTTOM - TOP) * threads) / most;
    const heights = bars.map(() => 0);
    const areas = shown.map((layer) => {
      const rectangles = visible.map((at) => {
        const [low, high] = [heights[at], (heights[at] += layer.threads[at])];
        return `M${x(bars[at][0])} ${y(low)}V${y(high)}H${x(bars[at][1])}V${y(low)}Z`;
      });
      return svg("path", { d: rectangles.join(""), fill: layer.color }, svg("title", {}, layer.name));
    });
    const hatch = svg("pattern", { id: "hatch", width: 8, height: 8, patternUnits: "userSpaceOnUse" }, svg("path", { class: "rule", d: "M0 8L8 0" }));
    const missing = gaps.filter(overlap).flatMap(([start, end]) => [
      svg("rect", { x: x(start), width: x(end) - x(start), y: TOP, height: BOTTOM - TOP, fill: "url(#hatch)" }, svg("title", {}, "not recorded")),
      svg("text", { class: "axis", x: (x(start) + x(end)) / 2, y: BOTTOM / 2 - 8, "text-anchor": "middle" }, x(end) - x(start) > 90 ? "not recorded" : ""),
    ]);
    box.replaceChildren(svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": true }, hatch, ...axes(most, y), ...areas, ...missing));

    const covered = sum(visible.map((at) => overlap(bars[at])));
    for (const layer of layers) {
      const average = sum(visible.map((at) => layer.threads[at] * overlap(bars[at]))) / covered;
      layer.figure.textContent = covered ? ` ${average.toFixed(2)}` : "";
    }
    const [since, until] = [Math.floor(range[0]), Math.ceil(range[1])];
    const zone = `UTC${utcOffset < 0 ? "−" : "+"}${Math.abs(utcOffset) / 3600}`;
    const command = ` For this part's findings: waitscope why --history DIR --since ${stamp(since, 0)}Z --until ${stamp(until, 0)}Z`;
    const rest = range === whole ? "" : ` The rest of the page is about the whole.${isHistory ? command : ""}`;
    byId("range").textContent = `Average threads from ${stamp(since).replace("T", " ")} to ${stamp(until).slice(11)} (${zone}).${rest}`;
  }

  function show(start, length) {
    const shortest = Math.min(1, whole[1] - whole[0]);
    const from = Math.max(whole[0], Math.min(start, whole[1] - Math.max(length, shortest)));
    range = length >= whole[1] - whole[0] ? whole : [from, from + Math.max(length, shortest)];
    draw();
  }

  for (const layer of layers) {
    layer.figure = html("b");
    const swatch = html("span", { class: "swatch", style: `background: ${layer.color}` });
    const button = html("button", { type: "button", "aria-pressed": layer.isShown }, swatch, layer.name, layer.figure);
    button.onclick = () => {
      button.setAttribute("aria-pressed", (layer.isShown = !layer.isShown));
      draw();
    };
    // A state that never came up needs no button.
    if (layer.threads.some((it) => it >= 0.005)) byId("legend").append(button);
  }

  const timeAt = (event) => {
    const { left, width } = box.getBoundingClientRect();
    const share = (((event.clientX - left) / width) * WIDTH - LEFT) / (WIDTH - LEFT);
    return range[0] + (range[1] - range[0]) * Math.min(1, Math.max(0, share));
  };
  let drag;
  box.onpointerdown = (event) => {
    drag = { from: timeAt(event), mark: svg("rect", { class: "drag", y: TOP, height: BOTTOM - TOP }) };
    box.firstChild.append(drag.mark);
    if (event.isTrusted) box.setPointerCapture(event.pointerId);
  };
  const dragged = (event) => [Math.min(drag.from, timeAt(event)), Math.max(drag.from, timeAt(event))];
  box.onpointermove = (event) => {
    if (!drag) return;
    const [start, end] = dragged(event);
    fill(drag.mark, { x: x(start), width: x(end) - x(start) }, []);
  };
  box.onpointerup = (event) => {
    if (!drag) return;
    const [start, end] = dragged(event);
    drag = null;
    if (x(end) - x(start) > 3) show(start, end - start);
    else draw();
  };
  box.ondblclick = () => show(whole[0], Infinity);
  box.onkeydown = (event) => {
    const [start, length] = [range[0], range[1] - range[0]];
    const next = {
      "+": [start + length / 4, length / 2],
      "=": [start + length / 4, length / 2],
      "-": [start - length / 2, length * 2],
      ArrowLeft: [start - length / 4, length],
      ArrowRight: [start + length / 4, length],
      Escape: [whole[0], Infinity],
    }[event.key];
    if (!next || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    show(...next);
  };
  draw();
})();
