// Draws what hcopt/report/network_view.py describes. A three-phase feeder also needs phases.js.
"use strict";

const INK = "#1c2733", GREY = "#8a96a3", BLUE = "#2468b4", RED = "#cf2f3b", TEAL = "#1b9382", PURPLE = "#7d55b8";
const MISSING = -1;
const VM_ROUNDING = 5e-5, LOADING_ROUNDING = 0.05;

function plot(id, traces, layout) {
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]] };
  return Plotly.react(id, traces, layout, config);
}

// Plotly reads its labels as markup.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const withName = (id, name) => (name ? `${id} (${name})` : id);
const busLabel = (bus) => withName(`bus ${bus.bus}`, bus.name);
const branchLabel = (branch) => withName(branch.id, branch.name);

function lines(name, paths, line) {
  const points = paths.flatMap((path) => [...path, [null, null]]);
  const x = points.map((point) => point[0]), y = points.map((point) => point[1]);
  return { name, x, y, line, mode: "lines", hoverinfo: "skip", showlegend: Boolean(name) };
}

function markers(name, points, marker, more = {}) {
  const x = points.map((point) => point[0]), y = points.map((point) => point[1]);
  const hoverinfo = more.hovertext ? "text" : "skip";
  return { name, x, y, marker, mode: "markers", hoverinfo, showlegend: Boolean(name), ...more };
}

function middle(path) {
  const [from, to] = [path[(path.length >> 1) - 1], path[path.length >> 1]];
  return [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];
}

const places = (buses) => buses.map((bus) => bus.xy);
const dotSize = (network) => (network.buses.length <= 60 ? 9 : network.buses.length <= 250 ? 6 : network.buses.length <= 2000 ? 4 : 3);

function openLines(network, isOpen) {
  const open = network.branches.filter((branch, at) => isOpen(at) && branch.path.length);
  return [
    lines("", network.couplers, { color: GREY, width: 2 }),
    lines("open", open.map((branch) => branch.path), { color: GREY, width: 1, dash: "4px,3px" }),
  ];
}

// The discs, to go under the lines, and the figures, to go over them.
function plantMarkers(network) {
  const plants = network.buses.filter((bus) => bus.pv > 0).sort((one, other) => other.pv - one.pv);
  const widest = dotSize(network) * 3 + 14;
  const size = plants.map((bus) => Math.max(dotSize(network) + 4, widest * Math.sqrt(bus.pv / plants[0].pv)));
  const marker = { size, color: "rgba(240, 168, 28, 0.5)", opacity: 1, line: { color: "#c9850a", width: 1 } };
  const text = plants.map((bus, at) => (at < (network.buses.length <= 250 ? 10 : 0) ? `${bus.pv.toFixed(2)} MW` : ""));
  const textfont = { size: 11, weight: 600, color: "#7a4f00", shadow: "auto" };
  const figures = { mode: "markers+text", text, textfont, textposition: "top center" };
  return [markers("new PV", places(plants), marker), markers("", places(plants), { size, opacity: 0 }, figures)];
}

function equipmentMarkers(network) {
  const at = (buses) => places(network.buses.filter((bus) => buses.includes(bus.bus)));
  const sources = places(network.buses.filter((bus) => network.sources.includes(bus.node)));
  const size = dotSize(network) + 6;
  return [
    markers("source", sources, { symbol: "square", size: 13, color: INK }),
    markers("battery", at(network.batteries), { symbol: "square-open", size, color: TEAL, line: { width: 2 } }),
    markers("charging", at(network.stations), { symbol: "diamond-open", size, color: PURPLE, line: { width: 2 } }),
  ];
}

function busNumbers(network, buses = network.buses) {
  const text = network.buses.length <= 60 ? buses.map((bus) => asText(`${bus.bus}`)) : [];
  return { mode: "markers+text", text, textposition: "bottom right", textfont: { size: 10, color: "#5b6875" } };
}

function colourBar(title) {
  return { title: { text: title, side: "right" }, thickness: 10, len: 0.7, outlinewidth: 0 };
}

function drawMap(network, traces) {
  const [width, height] = [0, 1].map((axis) => network.buses.reduce((most, bus) => Math.max(most, bus.xy[axis]), 1));
  const tallest = network.buses.length <= 60 ? 480 : 660;
  document.getElementById("network").style.height = `${Math.min(200 + (800 * height) / width, tallest)}px`;
  return plot("network", traces.filter((trace) => trace.x.length), {
    ...network.layout,
    xaxis: { visible: false },
    // A diagram may be stretched to the page; a map may not.
    yaxis: { visible: false, scaleanchor: network.laidOut || network.buses.length <= 60 ? false : "x" },
    margin: { l: 4, r: 4, t: 4, b: 4 },
    legend: { y: 0, yanchor: "top", itemsizing: "constant", itemclick: false, itemdoubleclick: false },
    showlegend: true,
    hovermode: "closest",
    uirevision: "keeps the zoom",
  });
}

function drawAsBuilt(network) {
  const closed = network.branches.filter((branch) => !branch.open).map((branch) => branch.path);
  const buses = network.capacities
    ? capacityMarkers(network)
    : markers("", places(network.buses), { size: dotSize(network), color: GREY }, busNumbers(network));
  return drawMap(network, [
    ...openLines(network, (at) => network.branches[at].open),
    lines("closed", closed, { color: "#b4bdc7", width: 2 }),
    ...plantMarkers(network),
    buses,
    ...equipmentMarkers(network).slice(0, 1),
  ]);
}

// On a logarithmic scale: beside a substation a bus takes a hundred times what it does at a feeder's end.
function capacityMarkers(network) {
  const rows = network.capacities, FLOOR_MW = 1e-3, byName = new Map(network.buses.map((bus) => [`${bus.bus}`, bus]));
  const buses = rows.map((row) => byName.get(`${row.bus}`.split(".")[0]));
  const color = rows.map((row) => (row.capacity_mw === null ? null : Math.log10(Math.max(row.capacity_mw, FLOOR_MW))));
  const steps = [-3, -2, -1, 0, 1, 2, 3].flatMap((power) => [1, 2, 5].map((digit) => Number(`${digit}e${power}`)));
  const colorbar = { ...colourBar("capacity, MW"), tickvals: steps.map(Math.log10), ticktext: steps.map(String) };
  const hovertext = rows.map((row, at) => {
    const when = row.time ? `<br>at ${row.time}, ${row.fault ? `after a fault on ${asText(row.fault)}` : "with no fault"}` : "";
    const size = row.capacity_mw === null ? "unlimited" : `${row.capacity_mw.toFixed(3)} MW`;
    return `${asText(busLabel({ ...buses[at], bus: row.bus }))}: <b>${size}</b><br>${asText(row.limit)}${when}`;
  });
  const marker = { size: dotSize(network) * 1.5 + 1, color, colorbar, colorscale: "Viridis", line: { color: "white", width: 0.5 } };
  return markers("", places(buses), marker, { hovertext, ...busNumbers(network, buses) });
}

const limitsOf = (network, state) => network.limits[Number(state.fault !== MISSING)];
const isUniform = (values) => values.every((value) => value === values[0]);

const isBeyond = (limits, at, vm) => vm > limits.vm_max_pu[at] + VM_ROUNDING || vm < limits.vm_min_pu[at] - VM_ROUNDING;
const limitLine = (y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: RED, width: 1, dash: "dash" } });

// Of its fed phases, or of one of them. A balanced bus has one voltage.
function voltagesOf(bus, state, phase = MISSING) {
  const own = (bus.phases ?? [MISSING]).map((each, at) => (phase === MISSING || each === phase ? state.vm[bus.node + at] : null));
  return own.filter((vm) => vm !== null);
}

function busesBeyond(network, state, phase = MISSING) {
  const limits = limitsOf(network, state);
  return network.buses.filter((bus, at) => voltagesOf(bus, state, phase).some((vm) => isBeyond(limits, at, vm)));
}

function loadingLines(network, state, limits) {
  const [limit, unit] = isUniform(limits) ? [limits[0], "% loaded"] : [100, "% of its own limit"];
  const bands = [
    [0.5, `up to ${limit / 2} ${unit}`, "#a9b6c3", 2],
    [0.8, `to ${0.8 * limit} %`, "#55687c", 2.5],
    [1, `to ${limit} %`, "#e0703a", 3.5],
    [Infinity, `over ${limit} %`, RED, 5],
  ];
  const paths = bands.map(() => []), dead = [];
  network.branches.forEach((branch, at) => {
    if (state.open.has(at) || at === state.fault && state.loading[at] === null) return;
    const band = bands.findIndex(([share]) => state.loading[at] <= share * limits[at] + LOADING_ROUNDING);
    const isDead = branch.ends
      ? branch.ends.some((end) => !voltagesOf(network.buses[end], state).length)
      : state.loading[at] === null && branch.id.startsWith("line");
    (isDead ? dead : paths[band]).push(branch.path);
  });
  return [
    lines(state.solved ? "dark" : "closed", dead, { color: "#dde2e7", width: 2 }),
    ...bands.map(([, name, color, width], band) => lines(name, paths[band], { color, width: width * (network.buses.length > 2000 ? 0.6 : 1) })),
  ];
}

function drawState(network, state, phase) {
  const limits = limitsOf(network, state), size = dotSize(network);
  const furthest = (best, value) => (best === null || Math.abs(value - 1) > Math.abs(best - 1) ? value : best);
  const vm = (bus) => voltagesOf(bus, state, phase).reduce(furthest, null);
  const shown = network.buses.filter((bus) => phase === MISSING || bus.phases.includes(phase));
  const dark = shown.filter((bus) => vm(bus) === null), beyond = busesBeyond(network, state, phase);
  const hover = (bus) => network.phases ? phaseHover(bus, state) :
    `${asText(busLabel(bus))}<br>${vm(bus) === null ? "no voltage" : `${vm(bus).toFixed(4)} p.u.`}${bus.pv ? `<br>${bus.pv} MW of new PV` : ""}`;
  const drawn = [...network.branches.keys()].filter((at) => network.branches[at].path.length);
  const pathOf = (at) => (drawn.includes(at) ? [network.branches[at].path] : []);
  const branchHover = (at) =>
    `${asText(branchLabel(network.branches[at]))}<br>${state.open.has(at) ? "open" : `${(state.loading[at] ?? 0).toFixed(1)} % loaded; its limit is ${limits.loading_percent[at]} %`}`;
  const cmin = Math.min(...limits.vm_min_pu), cmax = Math.max(...limits.vm_max_pu);
  const nominal = Math.min(Math.max((1 - cmin) / (cmax - cmin), 0.1), 0.9);
  const voltages = {
    size, color: shown.map(vm), cmin, cmax, colorbar: colourBar("voltage, p.u."),
    colorscale: [[0, BLUE], [nominal, "#f4f4f2"], [1, "#b5361f"]], line: { color: "#55687c", width: size > 3 ? 0.5 : 0 },
  };
  const [discs, figures] = plantMarkers(network);
  const map = drawMap(network, [
    discs,
    ...openLines(network, (at) => state.open.has(at)),
    lines("tie closed", state.ties.flatMap(pathOf), { color: "rgba(27, 190, 140, 0.6)", width: 10 }),
    lines("", pathOf(state.fault), { color: RED, width: 1.5, dash: "2px,3px" }),
    ...loadingLines(network, state, limits.loading_percent),
    markers("", drawn.map((at) => middle(network.branches[at].path)), { size: 6, opacity: 0 }, { hovertext: drawn.map(branchHover), customdata: drawn }),
    markers("", places(shown), voltages, { hovertext: shown.map(hover), ...busNumbers(network, shown) }),
    markers(state.solved ? "dark bus" : "", places(dark), { size, color: "#dde2e7", line: { color: "white", width: 1 } }),
    markers("beyond a voltage limit", places(beyond), { symbol: "circle-open", size: size + (size > 3 ? 5 : 2), color: RED, line: { width: size > 3 ? 1.2 : 0.6 } }),
    ...equipmentMarkers(network),
    figures,
    markers("fault", pathOf(state.fault).map(middle), { symbol: "x", size: 17, color: RED, line: { color: "white", width: 1.5 } }),
  ]);
  if (network.phases) return Promise.all([map, drawDistanceProfile("profile", network, state)]);
  const dots = (name, buses, color) =>
    markers(name, buses.map((bus) => [`${bus.bus}`, vm(bus)]), { size: Math.min(size, 7), color }, { hovertext: buses.map(hover) });
  const limitSteps = (y) =>
    ({ ...lines("", [network.buses.map((bus, at) => [`${bus.bus}`, y[at]])]), line: { color: RED, width: 1, dash: "dash", shape: "hvh" } });
  const band = [limits.vm_min_pu, limits.vm_max_pu], own = band.filter((side) => !isUniform(side));
  const profile = plot("profile", [dots("", network.buses, BLUE), dots("", beyond, RED), ...own.map(limitSteps)], {
    ...network.layout,
    xaxis: { title: { text: "bus" }, type: "category", nticks: 20, tickangle: 0 },
    yaxis: { title: { text: "p.u." } },
    shapes: band.filter(isUniform).map((side) => limitLine(side[0])),
  });
  return Promise.all([map, profile]);
}

function stateWords(network, state, label) {
  const branch = (at) => branchLabel(network.branches[at]);
  const closing = `${state.ties.map(branch).join(" and ") || "no tie"} ${state.ties.length > 1 ? "close" : "closes"}`;
  const event = state.fault === MISSING
    ? "with no fault"
    : `after a fault on ${branch(state.fault)}, ${closing}`;
  return `At ${label}, ${event}${network.phases ? edgeWords(network, state) : ""}`;
}

function describeState(network, state, label) {
  const branch = (at) => branchLabel(network.branches[at]), opening = `${stateWords(network, state, label)}.`;
  if (!state.solved) return `${opening} The power flow has no solution${state.broken ? "" : ", and has none as built"}.`;
  const byBus = network.buses.map((bus) => voltagesOf(bus, state)), vm = byBus.flat();
  const most = state.loading.reduce((best, value, at) => (value > state.loading[best] ? at : best), 0);
  const dark = byBus.filter((own) => !own.length).length;
  const isOverloaded = (limit, at) => state.loading[at] > limit + LOADING_ROUNDING;
  const beyond = busesBeyond(network, state).length > 0 || limitsOf(network, state).loading_percent.some(isOverloaded);
  return [
    opening,
    vm.length ? `Voltages run from ${Math.min(...vm).toFixed(4)} to ${Math.max(...vm).toFixed(4)} p.u.` : "",
    state.loading[most] ? `The most loaded branch is ${branch(most)}, at ${state.loading[most].toFixed(1)} %.` : "",
    dark ? `${dark} ${dark === 1 ? "bus is" : "buses are"} dark.` : "",
    state.broken ? "This state does not hold." : beyond ? "What is beyond a limit here is so as built too, and is tolerated." : "",
  ].join(" ");
}

async function inflate(base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Int16Array(await new Response(stream).arrayBuffer());
}

// Where regulators have two edges of their bands, a state opens at the tighter one.
function readState(network, values, periodAt, stateAt, chosenEdge) {
  const period = network.periods[periodAt], state = period.states[stateAt], edge = chosenEdge ?? state.edge ?? 0;
  const width = network.nodes + network.branches.length, stride = width * (network.edges ?? 1);
  const normal = edge * width + stride * network.periods.slice(0, periodAt).reduce((count, each) => count + each.states.length, 0);
  const row = Array.from({ length: width }, (_, at) => values[normal + at] + (stateAt ? values[normal + stateAt * stride + at] : 0));
  const inUnits = (part, perUnit) => part.map((value) => (value === MISSING ? null : value / perUnit));
  return {
    ...state,
    edge,
    open: new Set(period.open.filter((at) => !state.ties.includes(at))),
    vm: inUnits(row.slice(0, network.nodes), 1e4),
    loading: inUnits(row.slice(network.nodes), 10),
  };
}

async function showNetwork(network) {
  if (!network.periods.length) return drawAsBuilt(network);
  const values = await inflate(network.values);
  const [periods, faults, phases, edges, words] = ["period", "fault", "phase", "edge", "state"].map((id) => document.getElementById(id));
  const show = (fault, edge) => {
    const period = network.periods[periods.value];
    const title = (state) =>
      (state.fault === MISSING ? "none" : branchLabel(network.branches[state.fault])) +
      (state.faults?.length > 1 ? ` or ${state.faults.length - 1} more in its section` : "") + (state.broken ? ": does not hold" : "");
    faults.replaceChildren(...period.states.map((state) => new Option(title(state), state.fault)));
    faults.selectedIndex = Math.max(period.states.findIndex((state) => state.fault === fault || state.faults?.includes(fault)), 0);
    const state = readState(network, values, Number(periods.value), faults.selectedIndex, edge);
    if (edges) edges.value = state.edge;
    words.textContent = describeState(network, state, period.label);
    words.classList.toggle("broken", state.broken);
    return drawState(network, state, phases ? Number(phases.value) : MISSING);
  };
  periods.replaceChildren(...network.periods.map((period, at) => new Option(period.label, at)));
  periods.value = network.start.period;
  for (const select of [periods, faults]) select.addEventListener("change", () => show(Number(faults.value)));
  phases?.replaceChildren(new Option("furthest from 1 p.u.", MISSING), ...network.phases.map((phase, at) => new Option(phase.name, at)));
  for (const select of [phases, edges]) select?.addEventListener("change", () => show(Number(faults.value), edges ? Number(edges.value) : 0));
  await show(network.start.fault);
  if (network.phases) await drawFixedProfiles(network, values);
  document.getElementById("network").on("plotly_click", ({ points }) => {
    if (points[0].customdata !== undefined) show(points[0].customdata);
  });
}
