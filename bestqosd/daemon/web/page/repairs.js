// What `show repairs` says of this router's links, in words.

import { METRICS } from "./metrics.js";

// A diversion can begin and end between two polls, so the map keeps it in view for this long.
const LINGER_S = 30;
const CAUSES = { silence: "silence", carrier: "lost carrier", loss: "loss" };

const causeText = (cause, ppm) => (ppm ? `${METRICS.loss.format(ppm)} ` : "") + (CAUSES[cause] ?? cause);

export const eventText = ({ event, cause, loss_ppm: ppm }) => (cause ? `${event}: ${causeText(cause, ppm)}` : event);

export function ageText(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

// Each of this router's links gains its `repair`, and the words for a diversion that lasts or has just ended.
export function withRepairs(topology, repairs, recent) {
  const links = topology.links.map((link) => {
    if (link.from !== topology.source) return link;
    const concerns = (one) => one.neighbor === link.to && one.interface === link.interface;
    const [repair, events] = [repairs.find(concerns), recent.filter(concerns)];
    const last = events.find(({ cause }) => cause);
    if (repair?.diverted) {
      const ppm = last?.cause === repair.diverted ? last.loss_ppm : null;
      return { ...link, repair, diversion: `diverted: ${causeText(repair.diverted, ppm)}` };
    }
    return { ...link, repair, diversion: last && events[0].age_s < LINGER_S ? `was ${eventText(last)}` : null };
  });
  return { ...topology, links };
}

export const isUnprotected = ({ repair }) => ["none", "partial"].includes(repair?.state);

export function wayLines({ ways, reason, state }) {
  const lines = ways.map(({ path }) => `way round: ${path.join(" → ")}`);
  if (reason) lines.push(state === "pending" ? reason : `no way round${ways.length ? " for some traffic" : ""}: ${reason}`);
  return lines;
}
