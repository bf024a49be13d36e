// Places routers so that distance on the page follows distance in hops, by stochastic gradient descent on
// the stress of each pair. It is seeded: the same network always gets the same picture.

const PAIR_BUDGET = 4e6;
const PIVOTS = 60;

function seeded(seed) {
  return () => (seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0) / 2 ** 32;
}

// In a large network every router is held to its neighbours and to a sample of the others.
function distances(count, edges) {
  const adjacent = Array.from({ length: count }, () => []);
  for (const [a, b] of edges) {
    adjacent[a].push(b);
    adjacent[b].push(a);
  }
  // Links between well-connected routers are drawn longer, which opens up a dense core.
  const length = (a, b) => 0.6 + 0.2 * Math.sqrt(adjacent[a].length * adjacent[b].length) ** 0.8;
  const stride = count > 400 ? Math.ceil(count / PIVOTS) : 1;
  const pairs = stride > 1 ? edges.map(([a, b]) => [a, b, length(a, b)]) : [];
  for (let from = 0; from < count; from += stride) {
    const reached = new Map([[from, 0]]);
    for (const [at, far] of reached) {
      for (const next of adjacent[at]) if (!reached.has(next)) reached.set(next, far + length(at, next));
    }
    const apart = [...reached.values()].reduce((a, b) => Math.max(a, b)) + 1;
    for (let to = stride > 1 ? 0 : from + 1; to < count; to++) {
      if (to !== from) pairs.push([from, to, reached.get(to) ?? apart]);
    }
  }
  return pairs;
}

function descend(count, pairs, rounds, random) {
  const points = Array.from({ length: count }, () => ({ x: random(), y: random() }));
  const longest = pairs.reduce((most, pair) => Math.max(most, pair[2]), 1);
  for (let round = 0; round < rounds; round++) {
    const rate = longest ** 2 * (0.02 / longest ** 2) ** (round / (rounds - 1));
    for (let n = pairs.length - 1; n >= 0; n--) {
      const pick = Math.floor(random() * (n + 1));
      [pairs[n], pairs[pick]] = [pairs[pick], pairs[n]];
      const [a, b, wanted] = [points[pairs[n][0]], points[pairs[n][1]], pairs[n][2]];
      const [dx, dy] = [a.x - b.x, a.y - b.y];
      const actual = Math.sqrt(dx * dx + dy * dy) || 1e-6;
      const pull = (Math.min(1, rate / wanted ** 2) * (actual - wanted)) / (2 * actual);
      a.x -= pull * dx;
      a.y -= pull * dy;
      b.x += pull * dx;
      b.y += pull * dy;
    }
  }
  return points;
}

function crossings(points, edges) {
  const side = (p, q, r) => Math.sign((q.x - p.x) * (r.y - p.y) - (q.y - p.y) * (r.x - p.x));
  const lines = edges.map(([a, b]) => [points[a], points[b]]);
  let total = 0;
  for (const [a, b] of lines) {
    for (const [c, d] of lines) total += side(a, b, c) * side(a, b, d) < 0 && side(c, d, a) * side(c, d, b) < 0;
  }
  return total;
}

// Turns the long axis to the horizontal, with the first point on the left, and fits the unit square.
function normalized(points) {
  const mean = (value) => points.reduce((sum, point) => sum + value(point), 0) / points.length;
  const [cx, cy] = [mean((p) => p.x), mean((p) => p.y)];
  const spread = mean((p) => (p.x - cx) ** 2 - (p.y - cy) ** 2);
  const angle = Math.atan2(2 * mean((p) => (p.x - cx) * (p.y - cy)), spread) / 2;
  const xs = points.map((p) => (p.x - cx) * Math.cos(angle) + (p.y - cy) * Math.sin(angle));
  const ys = points.map((p) => (p.y - cy) * Math.cos(angle) - (p.x - cx) * Math.sin(angle));
  const extent = (values) => Math.max(...values) - Math.min(...values);
  // A chain of routers stays flat instead of having its slight bends stretched over the page.
  const unit = (values, size) => {
    const middle = (Math.max(...values) + Math.min(...values)) / 2;
    return values.map((value) => 0.5 + (value - middle) / (size || 1));
  };
  const [across, down] = [unit(xs, extent(xs)), unit(ys, Math.max(extent(ys), extent(xs) / 2))];
  return across.map((x, n) => ({ x: across[0] > 0.5 ? 1 - x : x, y: down[n] }));
}

export function layOut(count, edges) {
  const pairs = distances(count, edges);
  const rounds = Math.max(12, Math.min(40, Math.floor(PAIR_BUDGET / (pairs.length + 1))));
  const tries = edges.length > 300 || count > 100 ? 1 : 12;
  let best = null;
  for (let seed = 1; seed <= tries; seed++) {
    const points = descend(count, pairs, rounds, seeded(seed));
    const score = tries > 1 ? crossings(points, edges) : 0;
    if (!best || score < best.score) best = { points, score };
  }
  return normalized(best.points);
}

// Nudges boxes, in pixels, off each other and off links that are not theirs.
export function separate(boxes, edges, width, height) {
  for (let round = 0; round < 80; round++) {
    if (round < 60) for (const [a, b] of edges) for (const box of boxes) clearLine(box, boxes[a], boxes[b]);
    for (const [n, one] of boxes.entries()) {
      for (let m = 0; m < n; m++) clearBox(one, boxes[m]);
      one.x = Math.max(one.width / 2 + 6, Math.min(width - one.width / 2 - 6, one.x));
      one.y = Math.max(one.height, Math.min(height - one.height, one.y));
    }
  }
}

function clearBox(one, other) {
  const across = (one.width + other.width) / 2 + 16 - Math.abs(one.x - other.x);
  const down = one.height + 16 - Math.abs(one.y - other.y);
  if (across <= 0 || down <= 0) return;
  const [axis, overlap] = across < down ? ["x", across] : ["y", down];
  const push = (one[axis] < other[axis] ? -overlap : overlap) / 2;
  one[axis] += push;
  other[axis] -= push;
}

function clearLine(box, a, b) {
  if (box === a || box === b) return;
  const length = Math.hypot(b.x - a.x, b.y - a.y) || 1;
  const [ux, uy] = [(b.x - a.x) / length, (b.y - a.y) / length];
  const along = (box.x - a.x) * ux + (box.y - a.y) * uy;
  const aside = (box.y - a.y) * ux - (box.x - a.x) * uy;
  const room = (Math.abs(uy) * box.width + Math.abs(ux) * box.height) / 2 + 6;
  if (along <= 0 || along >= length || Math.abs(aside) >= room) return;
  const push = (aside < 0 ? -1 : 1) * (room - Math.abs(aside)) * 0.3;
  for (const [point, share] of [[box, 1], [a, -0.4], [b, -0.4]]) {
    point.x -= uy * push * share;
    point.y += ux * push * share;
  }
}
