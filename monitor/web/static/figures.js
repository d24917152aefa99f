// A ring drawn as a graph, and its transactions on a timeline.

const MOST_DRAWN = 16;

function hopClass(index, hops) {
  return index === hops.length - 1 ? "closing" : "";
}

function badge(x, y, index) {
  return [
    svg("circle", { class: "dot", cx: x, cy: y, r: 9 }),
    svg("text", { class: "inverse", x, y: y + 4, "text-anchor": "middle" }, String(index + 1)),
  ];
}

function drawRing(ring, linkTo) {
  const hops = ring.transactions;
  if (hops.length > MOST_DRAWN) {
    return html("p", { class: "muted" }, `This ring has ${hops.length} hops, too many to draw. They are listed below.`);
  }
  const [wide, tall] = [Math.max(165, hops.length * 24), Math.max(140, hops.length * 23)];
  const at = (turn) => [wide * Math.sin(2 * Math.PI * turn), -tall * Math.cos(2 * Math.PI * turn)];
  const nodes = ring.accounts.map((account, index) => {
    const label = shorten(account, 15);
    return { account, label, centre: at(index / hops.length), half: Math.max(24, [...label].length * 4.1 + 12) };
  });
  const isClear = ([x, y]) => nodes.every(({ centre, half }) => Math.abs(x - centre[0]) > half + 5 || Math.abs(y - centre[1]) > 20);

  const arrows = hops.map((hop, index) => {
    const points = Array.from({ length: 121 }, (_, step) => at((index + step / 120) / hops.length)).filter(isClear);
    if (points.length < 4) return null;
    const [[fromX, fromY], [tipX, tipY]] = [points.at(-4), points.at(-1)];
    const angle = (Math.atan2(tipY - fromY, tipX - fromX) * 180) / Math.PI;
    const [x, y] = points[Math.floor(points.length / 2)];
    const side = Math.abs(x) < 30 ? 0 : Math.sign(x);
    const text = { x: x + side * 16, "text-anchor": ["end", "middle", "start"][side + 1] };
    const top = y + (side ? -2 + (y / tall) * 16 : 36);
    return svg("g", { class: hopClass(index, hops) },
      svg("polyline", { class: "arrow", points: points.slice(0, -1).join(" ") }),
      svg("path", { class: "tip", d: "M2 0L-10 -5V5Z", transform: `translate(${tipX} ${tipY}) rotate(${angle})` }),
      badge(x, y, index),
      svg("text", { ...text, y: top, class: "strong" }, money(hop.amount, hop.asset, 13)),
      svg("text", { ...text, y: top + (hop.amount ? 15 : 6), class: "small" }, moment(hop.time)));
  });
  const boxes = nodes.map(({ account, label, centre: [x, y], half }) =>
    svg("a", { href: linkTo({ account }) },
      svg("title", {}, account),
      svg("rect", { class: "node", x: x - half, y: y - 15, width: 2 * half, height: 30, rx: 15 }),
      svg("text", { x, y: y + 4.5, "text-anchor": "middle" }, label)));
  const viewBox = [-wide - 155, -tall - 24, 2 * wide + 310, 2 * tall + 84].join(" ");
  return svg("svg", { class: "ring", viewBox, role: "group", "aria-label": "The ring" },
    arrows, boxes,
    svg("text", { y: -4, "text-anchor": "middle", class: "strong" }, plural(hops.length, "hop")),
    svg("text", { y: 14, "text-anchor": "middle", class: "small" }, `in ${duration(ring.duration_seconds)}`));
}

function drawTimeline(hops) {
  const times = hops.map((hop) => Date.parse(hop.time));
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const place = (time) => 12 + (last > first ? (time - first) / (last - first) : 0.5) * 876;
  const rowEnds = [];
  const dots = [...hops.keys()].sort((a, b) => times[a] - times[b]).map((index) => {
    const x = place(times[index]);
    let row = rowEnds.findIndex((end) => x - end > 19);
    if (row < 0) row = Math.min(rowEnds.length, 5);
    rowEnds[row] = x;
    return svg("g", { class: hopClass(index, hops) }, svg("title", {}, moment(hops[index].time)), badge(x, -20 * row, index));
  });
  const label = (time) => moment(new Date(time).toISOString());
  const height = 20 * rowEnds.length;
  return svg("svg", { viewBox: `0 ${8 - height} 900 ${height + 24}`, role: "img", "aria-label": "Timeline" },
    svg("line", { class: "axis", x1: 12, x2: 888 }), dots,
    svg("text", { class: "small", x: 2, y: 26 }, label(first)),
    svg("text", { class: "small", x: 898, y: 26, "text-anchor": "end" }, label(last)));
}
