// The selected node: its details now, and its last day and week.

import { Chart } from "./chart.js";
import { $, fill, get, make, say } from "./dom.js";
import { figure, words } from "./format.js";
import { ASSUMED, TAG } from "./marks.js";

const FRESH_S = 3; // older details say which slot they are from
const HISTORY_EVERY_MS = 15_000;
const NO_DETAILS = "None yet. A large site publishes its nodes in turn; pbctl status SITE ID asks for one now.";

export class NodePanel {
  charts = { day: new Chart($("day-chart")), week: new Chart($("week-chart")) };
  events = null; // the node's own, from its history
  #node = null;
  #history = null;
  #askedAt = -Infinity;

  select(node) {
    if (node?.id === this.#node?.id && node?.kind === this.#node?.kind) return;
    this.#node = node;
    this.#history = null;
    this.events = null;
    this.#askedAt = -Infinity;
  }

  /** `site` is the server's state, and `mark` is the node as the map has it. */
  show(site, mark) {
    const node = this.#node;
    $("details").hidden = $("node-charts").hidden = !node;
    $("site-charts").hidden = Boolean(node);
    if (!node) return;
    const same = (other) => other?.kind === node.kind && other.id === node.id;
    const listed = site.troubled?.find(same);
    const info = same(site.node) && !outdated(site, listed, mark) ? site.node : null;
    this.#showDetails(site, info, listed, mark);
    this.#showHistory(info, mark);
    if (performance.now() - this.#askedAt > HISTORY_EVERY_MS) this.#fetchHistory();
  }

  #showDetails(site, info, listed, mark) {
    const { kind, id } = this.#node;
    const fresh = info && (site.slot - info.slot) * site.slot_real_s < FRESH_S;
    const known = mark && !(mark.flags & ASSUMED);
    const levelName = kind === "beacon" ? "Load now" : mark?.flags & TAG ? "Packet rate now" : "Charge now";
    const facts = {
      ...(mark && !fresh && { [levelName]: known ? `${mark.level}%` : "unknown" }),
      ...(info && !fresh && { "As of": `slot ${info.slot}` }),
      ...(info ? info.story.facts : { Details: NO_DETAILS }),
    };
    const bar = info ? info.story.bar : known ? mark.level / 100 : null;
    const why = info ?? listed;
    fill("node-kind", kind === "beacon" ? "Beacon" : mark?.flags & TAG ? "Tag" : "Device");
    fill("node-id", id);
    $("node-bar").hidden = bar === null;
    $("node-gauge").style.width = `${100 * bar}%`;
    $("node-trouble").hidden = !why?.trouble;
    fill("node-trouble", make("b", words(why?.trouble ?? "")), why?.reason ?? "");
    const rows = Object.entries(facts).map(([name, text]) => [make("dt", name), make("dd", text)]);
    fill("node-facts", ...rows.flat());
  }

  #showHistory(info, mark) {
    const { kind, id } = this.#node;
    let plot = { name: "reported battery, J", hue: "full", value: (sample) => sample.energy_j };
    if (info?.reserve_j) plot.mark = { name: "reserve", value: info.reserve_j };
    if (mark?.flags & TAG) plot = { name: "availability, %", hue: "full", value: (sample) => sample.availability && 100 * sample.availability };
    if (kind === "beacon") plot = { name: "power, W", hue: "beacon", value: (sample) => sample.power_w };
    say("history-problem", this.#history?.problem);
    for (const [period, chart] of Object.entries(this.charts)) {
      const past = this.#history?.[period];
      const points = (past?.samples ?? [])
        .map((sample) => [sample.unix_s, plot.value(sample), sample.span_s])
        .filter(([, value]) => typeof value === "number");
      const available = typeof past?.availability === "number" ? ` · ${figure(100 * past.availability)}% available` : "";
      fill(`${period}-title`, `${id}, last ${period}: ${plot.name}${available}`);
      chart.show({
        ...plot,
        points,
        stepS: points.at(-1)?.[2],
        outages: (past?.outages ?? []).map((outage) => [outage.from_unix_s, outage.to_unix_s]),
        empty: past ? "Nothing was recorded." : "",
      });
    }
  }

  async #fetchHistory() {
    const node = this.#node;
    this.#askedAt = performance.now();
    const history = await get("api/history", { id: node.id }).catch(() => ({ problem: "No history: the server does not answer." }));
    if (node !== this.#node) return;
    this.#history = history;
    this.events = history.week?.events ?? null;
  }
}

/** Details from before the node's trouble began or ended would contradict the rest of the page. */
function outdated(site, listed, mark) {
  const info = site.node;
  if (info.slot >= site.snapshot_slot || !mark) return false;
  return listed ? listed.trouble !== info.trouble : Boolean(mark.trouble) !== Boolean(info.trouble);
}
