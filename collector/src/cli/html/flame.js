// The flame graphs. Each frame is a button, and one of them is in the tab order.
(() => {
  const [ROW, NARROWEST] = [20, 0.002];
  const box = byId("flame");

  function tree({ names, stacks }) {
    const root = { name: "all", seconds: 0, children: new Map() };
    for (const [frames, seconds] of stacks) {
      root.seconds += seconds;
      frames.reduce((parent, frame) => {
        if (!parent.children.has(frame)) parent.children.set(frame, { name: names[frame], seconds: 0, children: new Map(), parent });
        parent.children.get(frame).seconds += seconds;
        return parent.children.get(frame);
      }, root);
    }
    return root;
  }

  function draw(flame, zoomed) {
    const children = (node) => [...node.children.values()].filter((it) => it.seconds >= NARROWEST * zoomed.seconds).sort((a, b) => b.seconds - a.seconds);
    const buttons = new Map();
    let deepest = 0;
    function add(node, depth, left, width) {
      const hash = [...node.name].reduce((sum, letter) => (sum * 31 + letter.codePointAt(0)) % 997, 7);
      const place = `top: ${depth * ROW}px; left: ${100 * left}%; width: ${100 * width}%`;
      const color = `hsl(${(flame.isHot ? 10 : 185) + (hash % 40)} 60% var(--tint))`;
      const about = `${node.name}: ${duration(node.seconds)}, ${((100 * node.seconds) / flame.root.seconds).toFixed(1)}%`;
      const button = html("button", { type: "button", tabindex: node === zoomed ? 0 : -1, title: about, style: `${place}; background: ${color}` }, node.name);
      button.onfocus = button.onpointerenter = () => (byId("frame").textContent = about);
      button.onclick = () => draw(flame, node).focus();
      button.onkeydown = (event) => {
        const siblings = node.parent ? children(node.parent) : [];
        const moves = { ArrowUp: node.parent, ArrowDown: children(node).find((it) => buttons.has(it)) };
        [moves.ArrowLeft, moves.ArrowRight] = [-1, 1].map((by) => siblings[siblings.indexOf(node) + by]);
        if (event.key === "Escape") draw(flame, flame.root).focus();
        if (event.key in moves) event.preventDefault();
        buttons.get(moves[event.key])?.focus();
      };
      buttons.set(node, button);
      deepest = Math.max(deepest, depth);
    }
    function addWithCallees(node, depth, left) {
      add(node, depth, left, node.seconds / zoomed.seconds);
      for (const child of children(node)) {
        addWithCallees(child, depth + 1, left);
        left += child.seconds / zoomed.seconds;
      }
    }
    const callers = [];
    for (let node = zoomed.parent; node; node = node.parent) callers.unshift(node);
    callers.forEach((node, depth) => add(node, depth, 0, 1));
    addWithCallees(zoomed, callers.length, 0);
    box.replaceChildren(...buttons.values());
    box.style.height = `${(deepest + 1) * ROW}px`;
    return buttons.get(zoomed);
  }

  const flames = data.flames.filter((it) => it.stacks.length);
  const choices = flames.map((flame) => {
    flame.root = tree(flame);
    const choice = html("button", { type: "button" }, flame.title);
    choice.onclick = () => {
      choices.forEach((it) => it.setAttribute("aria-pressed", it === choice));
      byId("frame").textContent = draw(flame, flame.root).title;
    };
    return choice;
  });
  byId("flame-views").append(...choices);
  if (choices.length) choices[0].click();
  else box.append(html("p", {}, "There is no time to draw."));
})();
