// A best set on two of its metrics. The shaded side of the staircase holds the requirements that some
// route meets; a point inside it owes its place in the set to another metric, or to a policy.

import { classColor, svg, update } from "./elements.js";
import { METRICS, sameRoute, weightText } from "./metrics.js";

const FRAME = { left: 62, right: 368, top: 8, bottom: 178 };

function axis(values, start, end) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  if (least > 0 && most / least >= 50) {
    const [low, high] = [Math.log10(least) - 0.25, Math.log10(most) + 0.25];
    const ticks = [];
    for (let power = Math.ceil(low); power <= high; power += high - low > 5 ? 2 : 1) ticks.push(10 ** power);
    return { ticks, at: (value) => start + ((Math.log10(value) - low) / (high - low)) * (end - start) };
  }
  const margin = (most - least || most || 1) * 0.14;
  const [low, high] = [least - margin, most + margin];
  const power = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = Math.max(1, [1, 2, 5, 10].map((n) => n * power).find((size) => (high - low) / size <= 5));
  const ticks = [];
  for (let tick = Math.max(0, Math.ceil(low / step)) * step; tick <= high; tick += step) ticks.push(tick);
  return { ticks, at: (value) => start + ((value - low) / (high - low)) * (end - start) };
}

function staircase(points, xMetric, yMetric) {
  const xEnd = xMetric.moreIsBetter ? FRAME.left : FRAME.right;
  const yEnd = yMetric.moreIsBetter ? FRAME.bottom : FRAME.top;
  const ordered = [...points].sort((a, b) => Math.abs(b.x - xEnd) - Math.abs(a.x - xEnd));
  let [steps, reach] = [`M${ordered[0].x},${yEnd}`, 0];
  for (const { x, y } of ordered) {
    if (Math.abs(y - yEnd) > reach) [steps, reach] = [`${steps}H${x}V${y}`, Math.abs(y - yEnd)];
  }
  return [
    svg("path", { class: "covered", d: `${steps}H${xEnd}V${yEnd}Z` }),
    svg("path", { class: "stairs", d: `${steps}H${xEnd}` }),
  ];
}

export function drawPlot(element, { routes, classes }, metrics, xName, yName) {
  const [xMetric, yMetric] = [METRICS[xName], METRICS[yName]];
  const across = axis(routes.map((route) => route[xMetric.key]), FRAME.left, FRAME.right);
  const up = axis(routes.map((route) => route[yMetric.key]), FRAME.bottom, FRAME.top);
  const points = routes.map((route) => ({ route, x: across.at(route[xMetric.key]), y: up.at(route[yMetric.key]) }));
  const rings = new Map();
  update(element,
    across.ticks.flatMap((tick) => [
      svg("path", { class: "grid", d: `M${across.at(tick)},${FRAME.top}V${FRAME.bottom}` }),
      svg("text", { x: across.at(tick), y: FRAME.bottom + 12, "text-anchor": "middle" }, xMetric.format(tick)),
    ]),
    up.ticks.flatMap((tick) => [
      svg("path", { class: "grid", d: `M${FRAME.left},${up.at(tick)}H${FRAME.right}` }),
      svg("text", { x: FRAME.left - 6, y: up.at(tick), "text-anchor": "end" }, yMetric.format(tick)),
    ]),
    staircase(points, xMetric, yMetric),
    classes.map(({ route }, index) => {
      const point = points.find((candidate) => sameRoute(route, candidate.route));
      if (!point) return null;
      const place = `${point.x},${point.y}`;
      rings.set(place, (rings.get(place) ?? 0) + 1);
      return svg("circle", { class: `ring ${classColor(index)}`, cx: point.x, cy: point.y, r: 3.5 + 3 * rings.get(place) });
    }),
    points.map(({ route, x, y }) =>
      svg("circle", { class: "point", cx: x, cy: y, r: 3.2, "data-path": JSON.stringify(route.path) },
        svg("title", {}, `${route.path.join(" → ")}\n${weightText(route, metrics)}`))));
}
