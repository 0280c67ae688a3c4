// Polls the server and fills the page. Text from the site only ever becomes text nodes.

import { Chart } from "./chart.js";
import { FloorMap } from "./map.js";
import { clock, figure } from "./surface.js";

const POLL_MS = 400, PATIENCE_MS = 5000, FRESH_S = 3;
const $ = (id) => document.getElementById(id);
const map = new FloorMap($("map"), (node) => select(node, false));
const charts = [new Chart($("power-chart"), "beacon"), new Chart($("lowest-chart"), "full")];
let latest = null, columns = null, wake = () => {};

function make(tag, children, properties = {}) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...[children].flat());
  return element;
}

/** Unchanged content is left alone, so that it keeps its focus and the reader's selection. */
function fill(id, ...children) {
  const draft = make("div", children);
  if (draft.innerHTML !== $(id).innerHTML) $(id).replaceChildren(...draft.childNodes);
}

function nodeLink(kind, id) {
  // Lists change under the pointer, so a press must not have to wait for its release.
  const choose = () => select({ kind, id }, true);
  return make("button", id, { className: "node", onclick: choose, onmousedown: choose });
}

function duration(seconds) {
  const [unit, length] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, s]) => seconds >= 2 * s) ?? ["s", 1];
  return `${Math.round(seconds / length)} ${unit}`;
}

const words = (code) => code.replaceAll("_", " ").replaceAll(",", ", ");
const kindOf = (id) => ["device", "beacon"].find((kind) => map.nodes?.[kind].ids.includes(id));

function showCondition(state, detail, healthy) {
  const old = !healthy && latest?.slot !== undefined;
  document.body.dataset.state = $("state").textContent = state;
  document.body.classList.toggle("old", old);
  document.title = `${latest?.site ?? "pb-controller"}: ${state}`;
  $("banner").hidden = state === "live";
  fill("banner", detail.replaceAll("`", "") + (old ? " What you see is stale." : ""));
  if (state === "disconnected") fill("when");
}

function showFigures(site) {
  const tile = (id, value, unit, alarm, ...note) => {
    fill(id, figure(value), make("span", ` ${unit}`));
    fill(`${id}-note`, ...note);
    $(id).classList.toggle("alarm", alarm);
  };
  const powerW = site.stopped ? 0 : site.total_power_w, held = Object.keys(site.overrides_w);
  const counts = ["short", "silent", "distrusted"]
    .filter((what) => site[`devices_${what}`]).map((what) => `${figure(site[`devices_${what}`])} ${what}`);
  fill("when", `slot ${site.slot} · ${duration(site.age_s)} ago`);
  tile("served", site.devices - site.devices_short, `of ${figure(site.devices)}`, site.devices_short > 0,
    counts.join(" · ") || "all heard and trusted");
  tile("lowest", site.min_energy_j, "J", site.min_energy_j < site.threshold_j,
    nodeLink("device", site.lowest_device), ` · reserve ${figure(site.threshold_j)} J`);
  tile("power", powerW, `of ${figure(site.full_power_w)} W`, false, `${figure((powerW * 24) / 1000)} kWh a day · ${site.policy}`);
  tile("beacons", site.beacons - site.beacons_down, `of ${figure(site.beacons)}`, site.beacons_down > 0,
    `${site.beacons_down ? figure(site.beacons_down) : "none"} down`,
    ...(held.length ? [" · ", held.length > 1 ? figure(held.length) : nodeLink("beacon", held[0]), " overridden"] : []));

  const unlisted = site.troubled_count - site.troubled.length;
  fill("troubled-title", `Needs attention${site.troubled_count ? ` (${figure(site.troubled_count)})` : ""}`);
  fill("troubled",
    ...site.troubled.map(({ kind, id, trouble, reason }) =>
      make("li", [nodeLink(kind, id), " ", make("span", words(trouble), { className: "alarm" }), make("small", reason)])),
    ...(unlisted || !site.troubled_count ? [remark(unlisted ? `And ${figure(unlisted)} more.` : "Nothing.")] : []));
}

const remark = (text) => make("li", text, { className: "none" });

function showEvents(events) {
  const rows = events.toReversed().map(({ unix_s, kind, id, reason }) =>
    make("li", [make("time", clock(unix_s)), make("b", words(kind)), ` ${id ?? ""}`, make("small", reason)]));
  fill("events", ...(rows.length ? rows : [remark("None since the dashboard started.")]));
}

function nodeFacts(info) {
  if (info.kind === "beacon") {
    const setBy = latest.stopped ? "the emergency stop"
      : info.override_w !== null ? "an operator's override"
      : info.set_by.length ? info.set_by.map((id) => nodeLink("device", id))
      : info.power_w ? "no device nearby" : "nothing: it is not in use";
    return {
      Power: `${figure(latest.stopped ? 0 : info.power_w)} of ${figure(info.max_power_w)} W`,
      ...(info.duty < 1 && { "On for": `${figure(100 * info.duty)}% of the time` }),
      "Set by": setBy,
    };
  }
  return {
    Battery: `${figure(info.energy_j)} of ${figure(info.capacity_j)} J, ± ${Number(info.error_j.toPrecision(1))}`,
    Harvests: `${figure(1e3 * info.harvest_w)} mW`,
    Draws: `${figure(1e3 * info.draw_w)} mW`,
    ...(info.empty_in_s !== null && { Lasts: `${duration(info.empty_in_s)} with beacons off` }),
    Heard: info.heard_ago_s === null ? "never" : info.heard_ago_s ? `${duration(info.heard_ago_s)} before this slot` : "in this slot",
    Reports: info.trusted ? "trusted" : "not trusted",
  };
}

function showDetails() {
  $("details").hidden = !map.selected;
  if (!map.selected) return;
  const { kind, id } = map.selected, nodes = map.nodes?.[kind], percent = nodes?.level[nodes.ids.indexOf(id)];
  const info = latest.node?.kind === kind && latest.node.id === id ? latest.node : null;
  const listed = latest.troubled?.find((node) => node.kind === kind && node.id === id), why = listed ?? info;
  const fresh = info && (latest.slot - info.slot) * latest.slot_real_s < FRESH_S;
  const facts = {
    ...(percent !== undefined && !fresh && { [kind === "device" ? "Charge now" : "Load now"]: `${percent}%` }),
    ...(info ? { ...(!fresh && { "As of": `slot ${info.slot}` }), ...nodeFacts(info) }
      : { Details: "None yet. A large site publishes its nodes in turn; pbctl status SITE ID asks for one now." }),
  };
  fill("node-kind", kind === "device" ? "Device" : "Beacon");
  fill("node-id", id);
  $("node-gauge").style.width = `${percent ?? 0}%`;
  $("node-trouble").hidden = !why?.trouble;
  fill("node-trouble", make("b", words(why?.trouble ?? "")), why?.reason ?? "");
  fill("node-facts", ...Object.entries(facts).flatMap(([name, value]) => [make("dt", name), make("dd", value)]));
}

function select(node, reveal) {
  map.selected = node;
  if (node && reveal) map.reveal(node);
  map.redraw();
  if (latest) showDetails();
  if (node) $("details").scrollIntoView({ block: "nearest", behavior: "smooth" });
  wake();
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

async function refresh() {
  const query = new URLSearchParams({ have: latest?.stamp ?? "" });
  if (map.selected) query.set(map.selected.kind, map.selected.id);
  const site = await get(`api/state?${query}`);
  const moved = site.layout_key && site.layout_key !== map.key;
  if (moved) {
    const layout = await get("api/layout");
    map.setLayout(layout);
    $("occupied-key").hidden = !layout.occupied_m.length;
    $("thinned").hidden = layout.stride === 1;
    fill("thinned", `One node in ${layout.stride} is shown`);
  }
  columns = site.columns ?? columns;
  if (columns && (site.columns || moved || site.stopped !== latest?.stopped)) map.setColumns(columns, site.stopped);
  latest = site;

  fill("site", site.site);
  showCondition(site.state, site.detail, site.healthy);
  showEvents(site.events);
  showDetails();
  if (site.policy === undefined || site.devices === undefined) return;
  showFigures(site);
  const marks = [{ name: "full power", value: site.full_power_w }, { name: "reserve", value: site.threshold_j }];
  if (site.history) {
    charts.forEach((chart, n) => chart.show(site.history.map((row) => [row[0], row[n + 1]]), site.slot_real_s, marks[n]));
  }
}

function setTheme(dark) {
  document.documentElement.classList.toggle("dark", dark);
  for (const surface of [map, ...charts]) surface.redraw();
}

const systemDark = matchMedia("(prefers-color-scheme: dark)");
systemDark.onchange = () => setTheme(systemDark.matches);
setTheme(systemDark.matches);
$("theme").onclick = () => setTheme(!document.documentElement.classList.contains("dark"));
$("zoom-in").onclick = () => map.zoomBy(1.6);
$("zoom-out").onclick = () => map.zoomBy(1 / 1.6);
$("fit").onclick = () => map.fit();
$("close").onclick = () => select(null);

const search = $("find").querySelector("input");
search.oninput = () => search.setCustomValidity("");
$("find").onsubmit = (event) => {
  event.preventDefault();
  const id = search.value.trim(), kind = kindOf(id);
  if (kind) select({ kind, id }, true);
  search.setCustomValidity(kind ? "" : "No device or beacon on the map has this id.");
  search.reportValidity();
};

for (;;) {
  try {
    await refresh();
  } catch (error) {
    console.warn(error);
    showCondition("disconnected", "The dashboard's server does not answer.", false);
  }
  await new Promise((resolve) => setTimeout((wake = resolve), document.hidden ? 10 * POLL_MS : POLL_MS));
}
