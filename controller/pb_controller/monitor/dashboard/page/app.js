// Polls the server and fills the page. The server words every figure, as for `pbctl status`.

import { Chart } from "./chart.js";
import { $, fill, get, make, say } from "./dom.js";
import { clock, duration, figure, words } from "./format.js";
import { FloorMap } from "./map.js";
import { NodePanel } from "./node.js";

const POLL_MS = 400;
const HIDDEN_POLL_MS = 4000;
const ZOOM_STEP = 1.6;
const SAME_EVENT_S = 2; // the history and the dashboard each note their own time for an event

const map = new FloorMap($("map"), (node) => select(node, false));
const panel = new NodePanel();
const powerChart = new Chart($("power-chart"));
const lowestChart = new Chart($("lowest-chart"));
let latest = null; // the server's last answer
let columns = null;
let floorNumber = null;
let coverageOf = null; // all that the shown coverage depends on
let pollNow = () => {};

const remark = (text) => make("li", text, { className: "none" });

function nodeLink(kind, id) {
  // Lists change under the pointer, so a press must not have to wait for its release.
  const choose = () => select({ kind, id }, true);
  return make("button", id, { className: "node", onclick: choose, onmousedown: choose });
}

function showCondition(state, detail, healthy, urgent) {
  const old = !healthy && latest?.slot !== undefined;
  document.body.dataset.state = $("state").textContent = state;
  document.body.classList.toggle("old", old);
  document.title = `${latest?.site ?? "pb-controller"}: ${state}`;
  const text = detail.replaceAll("`", "") + (old ? " What you see is stale." : "");
  say("banner", (state !== "live" || urgent) && text);
  if (state === "disconnected") fill("when");
}

function tile(id, value, unit, alarm, ...note) {
  fill(id, ...(value === null ? ["–"] : [figure(value), make("span", ` ${unit}`)]));
  fill(`${id}-note`, ...note);
  $(id).classList.toggle("alarm", alarm);
}

function showTiles(site) {
  const { census, notes, lowest_battery: lowest } = site;
  const running = site.stopped ? 0 : 1;
  const held = Object.keys(site.overrides_w);
  const overridden = [", ", held.length > 1 ? figure(held.length) : nodeLink("beacon", held[0] ?? ""), " overridden"];
  const down = census.troubles.down ?? 0;
  fill("when", `slot ${site.slot} · ${duration(site.age_s)} ago · policy ${site.policy}`);
  tile("served", census.devices_served, `of ${figure(census.devices)}`, Boolean(census.troubles.short), notes.devices);
  if (lowest) {
    const percent = Math.round((100 * lowest.energy_j) / lowest.capacity_j);
    tile("lowest", percent, "%", lowest.energy_j < lowest.reserve_j, nodeLink("device", lowest.id), ` · ${notes.lowest}`);
  } else {
    tile("lowest", null, "", false, notes.lowest);
  }
  tile("power", site.power_w, `of ${figure(site.full_power_w)} W`, Boolean(census.troubles.overpower), notes.power);
  $("supply-tile").hidden = !notes.supply;
  if (notes.supply) tile("supply", running * site.supply_w, "W", false, notes.supply);
  tile("beacons", census.beacons - down, `of ${figure(census.beacons)}`, down > 0, notes.beacons, ...(held.length ? overridden : []));
  $("tag-key").hidden = !census.tags;
  $("assumed-key").hidden = !census.devices_assumed;
  say("presence-key", notes.presence);
}

function showTroubled({ troubled, troubled_count: count, census, hint }) {
  const rows = troubled.map(({ kind, id, trouble, reason }) =>
    make("li", [nodeLink(kind, id), " ", make("span", words(trouble), { className: "alarm" }), make("small", reason)]));
  if (hint) rows.unshift(make("li", hint, { className: "alarm" }));
  if (count > troubled.length) rows.push(remark(`And ${figure(count - troubled.length)} more.`));
  if (!count) rows.push(remark(census.devices_unheard ? `${figure(census.devices_unheard)} not heard yet.` : "Nothing."));
  fill("troubled-title", `Needs attention${count ? ` (${figure(count)})` : ""}`);
  fill("troubled", ...rows);
}

/** The selected node's recorded events, and then those too new to have been recorded. */
function eventsOfNode() {
  const recordedUntil = Math.max(0, ...panel.events.map((event) => event.unix_s));
  const recorded = (event) => event.unix_s <= recordedUntil
    || panel.events.some((old) => old.kind === event.kind && event.unix_s - old.unix_s < SAME_EVENT_S);
  return [...panel.events, ...latest.events.filter((event) => event.id === map.selected.id && !recorded(event))];
}

function showEvents() {
  const events = (panel.events ? eventsOfNode() : latest.events).toSorted((a, b) => a.unix_s - b.unix_s).reverse();
  const rows = events.map(({ unix_s, kind, id, reason }) =>
    make("li", [make("time", clock(unix_s)), make("b", words(kind)), ` ${id ?? ""}`, make("small", reason)]));
  fill("events-title", panel.events ? `Events of ${map.selected.id}, last week` : "Events");
  fill("events", ...(rows.length ? rows : [remark(panel.events ? "None." : "None since the dashboard started.")]));
}

function showCharts(site) {
  const stepS = site.slot_real_s;
  const lowest = site.lowest_battery;
  const power = site.history.map(([time, powerW]) => [time, powerW]);
  powerChart.show({ points: power, stepS, hue: "beacon", mark: { name: "full power", value: site.full_power_w } });
  const reserve = lowest && { name: "reserve", value: (100 * lowest.reserve_j) / lowest.capacity_j };
  lowestChart.show({ points: site.lowest_history, stepS, hue: "full", mark: reserve, empty: site.notes.lowest });
}

function showSelection() {
  panel.show(latest, map.selected && map.find(map.selected));
  showEvents();
}

function select(node, reveal) {
  map.selected = node;
  panel.select(node);
  if (node && reveal) map.reveal(node);
  map.redraw();
  if (latest) showSelection();
  if (node) $("details").scrollIntoView({ block: "nearest", behavior: "smooth" });
  pollNow();
}

async function refreshMap(site) {
  const moved = site.layout_key && site.layout_key !== map.key;
  if (moved) {
    const layout = await get("api/layout");
    map.setLayout(layout);
    $("occupied-key").hidden = !layout.occupied_m.length;
    say("thinned", layout.stride > 1 && `One node in ${layout.stride} is shown`);
  }
  if (site.floor_number !== floorNumber) {
    const floor = await get("api/floor");
    floorNumber = site.floor_number;
    map.setFloor(floor, `api/floor-image?n=${floorNumber}`);
    $("coverage").hidden = !floor.coverage;
    say("floor-problem", floor.problem);
  }
  columns = site.columns ?? columns;
  map.ground.vacant = new Set(site.presence?.vacant);
  if (columns && (site.columns || moved || site.stopped !== latest?.stopped)) map.setColumns(columns, site.stopped);
  await refreshCoverage(site);
}

async function refreshCoverage(site) {
  const at = $("coverage").hidden ? "" : $("coverage").value;
  const powers = at === "now" ? [columns?.beacon_load, site.stopped] : [];
  const wanted = [at, floorNumber, columns?.layout, columns?.beacon_trouble, ...powers].join();
  if (wanted === coverageOf) return;
  map.ground.setCoverage(at ? await get("api/coverage", { at }) : null);
  coverageOf = wanted;
  $("coverage-key").hidden = !at;
}

async function refresh() {
  const chosen = map.selected ? { [map.selected.kind]: map.selected.id } : {};
  const site = await get("api/state", { have: latest?.stamp ?? "", ...chosen });
  await refreshMap(site);
  latest = site;
  const census = site.census;
  fill("site", site.site);
  showCondition(site.state, site.detail, site.healthy, !census || census.troubles.overpower || census.devices_unheard === census.devices);
  showSelection();
  if (!census) return;
  showTiles(site);
  showTroubled(site);
  if (site.history) showCharts(site);
}

function setTheme(dark) {
  document.documentElement.classList.toggle("dark", dark);
  for (const surface of [map, powerChart, lowestChart, ...Object.values(panel.charts)]) surface.redraw();
}

const systemDark = matchMedia("(prefers-color-scheme: dark)");
systemDark.onchange = () => setTheme(systemDark.matches);
setTheme(systemDark.matches);
$("theme").onclick = () => setTheme(!document.documentElement.classList.contains("dark"));
$("zoom-in").onclick = () => map.zoomBy(ZOOM_STEP);
$("zoom-out").onclick = () => map.zoomBy(1 / ZOOM_STEP);
$("fit").onclick = () => map.fit();
$("close").onclick = () => select(null);
$("coverage").onchange = () => pollNow();

const search = $("find").querySelector("input");
search.oninput = () => search.setCustomValidity("");
$("find").onsubmit = (event) => {
  event.preventDefault();
  const id = search.value.trim();
  const kind = ["device", "beacon"].find((each) => map.find({ kind: each, id }));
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
  await new Promise((resolve) => {
    pollNow = resolve;
    setTimeout(resolve, document.hidden ? HIDDEN_POLL_MS : POLL_MS);
  });
}
