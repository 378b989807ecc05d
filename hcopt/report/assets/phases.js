// What a three-phase feeder adds to network.js: its phases, and voltage against distance from the source.
"use strict";

const EDGE_WORDS = ["top", "bottom"];
const MOST_MARKS = 100; // more would hide the phases

const edgeWords = (network, state) =>
  (network.edges > 1 ? ` (regulators at the ${EDGE_WORDS[state.edge]} of their bands)` : "");

function phaseHover(bus, state) {
  const voltage = (vm) => (vm === null ? "no voltage" : `${vm.toFixed(4)} p.u.`);
  const phases = bus.wires.map((wire, at) => `${asText(bus.bus)}.${wire}: ${voltage(state.vm[bus.node + at])}`);
  const plants = Object.entries(bus.plants ?? {}).map(([site, mw]) => `${mw} MW of new PV at ${asText(site)}`);
  return [asText(busLabel(bus)), ...phases, ...plants].join("<br>");
}

// By bus, along the branches that feed it in this state: its distance, and the bus before it.
function walkFromSources(network, state) {
  const onward = network.buses.map(() => []);
  network.branches.forEach((branch, at) => {
    if (state.open.has(at) || at === state.fault) return;
    for (const from of branch.ends) onward[from].push(...branch.ends.map((to) => [to, branch.km]));
  });
  const isFed = (at) => voltagesOf(network.buses[at], state).length > 0;
  const sources = [...network.buses.keys()].filter((at) => network.sources.includes(network.buses[at].node) && isFed(at));
  const reached = new Map(sources.map((at) => [at, { km: 0, before: at }]));
  for (const [before, { km }] of reached) {
    for (const [to, length] of onward[before]) if (!reached.has(to) && isFed(to)) reached.set(to, { km: km + length, before });
  }
  return reached;
}

function drawDistanceProfile(id, network, state) {
  const reached = walkFromSources(network, state), limits = limitsOf(network, state);
  const paths = network.phases.map(() => [[], []]), ownLimits = [], beyond = [];
  for (const [at, { km, before }] of reached) {
    const bus = network.buses[at], parent = network.buses[before];
    bus.phases.forEach((phase, wire) => {
      const vm = state.vm[bus.node + wire];
      if (vm === null) return;
      const isSame = (each, other) => each === phase && parent.wires[other] === bus.wires[wire];
      const from = [parent.phases.findIndex(isSame), parent.phases.indexOf(phase), wire].find((other) => other >= 0);
      const start = from < parent.phases.length ? state.vm[parent.node + from] : null;
      const words = (own, leg, value) => `${asText(own.bus)}.${own.wires[leg]}: ${value.toFixed(4)} p.u.`;
      const end = [km, vm, words(bus, wire, vm)];
      const path = start === null ? [end] : [[reached.get(before).km, start, words(parent, from, start)], end];
      paths[phase][Number(Boolean(bus.secondary))].push(path);
      if (isBeyond(limits, at, vm)) beyond.push(end);
    });
    for (const side of [limits.vm_min_pu, limits.vm_max_pu]) if (side[at] !== mostCommon(side)) ownLimits.push([km, side[at]]);
  }
  const phaseLines = (phase, at, secondary) => ({
    ...lines(secondary ? "" : `phase ${phase.name}`, paths[at][Number(secondary)], { color: phase.color, width: secondary ? 0.6 : 1.6 }),
    mode: network.buses.length <= 60 ? "lines+markers" : "lines", marker: { size: 4 }, opacity: secondary ? 0.45 : 1,
    legendgroup: phase.name, hoverinfo: "text", hovertext: paths[at][Number(secondary)].flatMap((path) => [...path.map((point) => point[2]), ""]),
  });
  const plants = [...reached].filter(([at]) => network.buses[at].pv > 0);
  const traces = [
    ...[true, false].flatMap((secondary) => network.phases.map((phase, at) => phaseLines(phase, at, secondary))),
    markers("new PV", plants.map(([at, { km }]) => [km, Math.max(...voltagesOf(network.buses[at], state))]),
      { size: plants.length > 50 ? 4 : 9, color: "rgba(240, 168, 28, 0.7)", line: { color: "#c9850a", width: 1 } },
      { hovertext: plants.map(([at]) => phaseHover(network.buses[at], state)) }),
    markers("a bus's own limit", ownLimits, { symbol: "line-ew-open", size: 9, color: RED }),
    markers("beyond a limit", beyond.length > MOST_MARKS ? [] : beyond, { size: 5, color: RED }),
  ];
  return plot(id, traces.filter((trace) => trace.x.length), {
    ...network.layout,
    xaxis: { title: { text: `distance from the source, ${network.distanceUnit}` }, zeroline: false },
    yaxis: { title: { text: "p.u." } },
    shapes: [limits.vm_min_pu, limits.vm_max_pu].map((side) => limitLine(mostCommon(side))),
    showlegend: true,
    hovermode: "closest",
  });
}

const commonest = new WeakMap();

function mostCommon(values) {
  if (!commonest.has(values)) {
    const counts = new Map();
    for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
    commonest.set(values, [...counts].sort((one, other) => other[1] - one[1])[0][0]);
  }
  return commonest.get(values);
}

// The normal state and those that bind, which stay on the page whatever is chosen above.
function drawFixedProfiles(network, values) {
  return Promise.all(network.profiles.map(({ period, fault }, at) => {
    const own = network.periods[period];
    const state = readState(network, values, period, own.states.findIndex((each) => each.fault === fault));
    const words = stateWords(network, state, own.label) + (state.solved ? "" : ": no solution");
    document.getElementById(`profile-${at}-caption`).textContent = words;
    return drawDistanceProfile(`profile-${at}`, network, state);
  }));
}
