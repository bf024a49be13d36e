// The five metrics: their JSON keys, and how to write a value.

const trimmed = (value) => String(Number(value.toPrecision(3)));

function scaled(value, units) {
  const step = Math.max(0, Math.min(units.length - 1, Math.floor(Math.log10(value || 1) / 3)));
  return `${trimmed(value / 1000 ** step)} ${units[step]}`;
}

const duration = (us) => scaled(us, ["µs", "ms", "s"]);

export const METRICS = {
  delay: { key: "delay_us", format: duration },
  bandwidth: {
    key: "bandwidth_kbps",
    format: (kbps) => scaled(kbps, ["kbit", "Mbit", "Gbit", "Tbit"]),
    moreIsBetter: true,
  },
  cost: { key: "cost", format: String },
  jitter: { key: "jitter_us", format: duration },
  loss: { key: "loss_ppm", format: (ppm) => `${trimmed(ppm / 1e4)}%` },
};

// A last resort has multiples of this added to its sums. Its true bandwidth and loss cannot be told.
const PENALTY = 2 ** 30;

export const isLastResort = (weight) => weight.delay_us >= PENALTY;

const isKnown = (weight, name) => !(isLastResort(weight) && ["bandwidth", "loss"].includes(name));

export function valueText(weight, name) {
  const { key, format } = METRICS[name];
  return isKnown(weight, name) ? format(isLastResort(weight) ? weight[key] % PENALTY : weight[key]) : "–";
}

export function weightText(weight, names) {
  const values = names.filter((name) => isKnown(weight, name)).map((name) =>
    (["delay", "bandwidth"].includes(name) ? "" : `${name} `) + valueText(weight, name));
  return [...(isLastResort(weight) ? ["last resort"] : []), ...values].join(" · ");
}

export const percent = (share) => `${Math.round(share * 100)}%`;

export const isRestricted = (item) => Boolean(item.allow) && item.allow !== "true";

export const sameRoute = (one, other) =>
  Boolean(one) &&
  JSON.stringify(one.path) === JSON.stringify(other.path) &&
  Object.values(METRICS).every(({ key }) => one[key] === other[key]);
