// What the monitor adds to the viewer: polling, badges, a replay's controls, and the table of rates.

const SPEEDS = [0.25, 1, 2, 5, 10, 20, 50, 100];
const POLL_MS = 250, MOST_BEAMS = 400;
const address = (path, query = {}) =>
  `${path}?${new URLSearchParams({ token: new URLSearchParams(location.search).get("token") ?? "", ...query })}`;
const rough = (value) => (value ? figure(value < 100 ? +value.toPrecision(2) : value) : "-");
const whole = (value) => (value ? value.toLocaleString("en") : "-");

const control = (order) =>
  fetch(address("control"), { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(order) });
byId("pause").onclick = () => control({ speed: viewer.scene.pace.speed, paused: !viewer.scene.pace.paused });
byId("step").onclick = () => control({ step: 0 });
byId("second").onclick = () => control({ step: 1 });
byId("speed").onchange = (event) => control({ speed: +event.target.value || null, paused: viewer.scene.pace.paused });

// The server sends only what is new of each series, from its `start` on.
function merged(before, state) {
  const grown = (key) => state[key].map((series) => {
    const earlier = series.start ? before[key].find((one) => one.name === series.name).points : [];
    return { ...series, points: earlier.slice(0, series.start).concat(series.points) };
  });
  const beams = state.beams.map(([north, east, bearing, bin, echoes]) => ({ north, east, bearing, bin, echoes: bytesOf(echoes) }));
  const kept = { beams: [...(before?.beams ?? []), ...beams].slice(-MOST_BEAMS), relief: state.relief ?? before?.relief };
  return { ...state, ...kept, tracks: grown("tracks"), residuals: grown("residuals") };
}

function verdictOf({ pose, converged_at: convergedAt, t }) {
  if (!pose) return ["no position", ""];
  if (pose.converged == null) return ["tracking", ""];
  if (pose.converged) return [`converged, ${rough(pose.map_sigma)} m`, "good"];
  return convergedAt === null ? ["not converged", ""] : [`convergence lost ${Math.round(t - convergedAt)} s ago`, "bad"];
}

function showHeader(state) {
  document.title = `${state.graph} - Leadline`;
  byId("graph").textContent = state.graph;
  const [verdict, style] = verdictOf(state);
  Object.assign(byId("verdict"), { textContent: verdict, className: `badge ${style}` });
  const alarms = state.rows.filter((row) => row.stale).map((row) => element("span", `${row.name} stale`, "badge bad"));
  alarms.push(...state.diagnoses.slice(0, 1).map(({ code, about }) => element("span", `${about}: ${code}`, "badge bad")));
  if (state.status !== "running") alarms.push(element("span", state.status, state.status === "ended" ? "badge" : "badge bad"));
  byId("alarms").replaceChildren(...alarms);
  byId("clock").textContent = state.t === null ? "no message yet" : `${(state.t - state.began).toFixed(1)} s`;
}

function showControls({ pace, status, span, t }) {
  byId("controls").hidden = !pace || status !== "running";
  if (!pace) return;
  byId("pause").textContent = pace.paused ? "Play" : "Pause";
  byId("progress").value = span && t !== null ? (t - span[0]) / (span[1] - span[0] || 1) : 0;
  if (!byId("speed").length) {
    const speeds = [...new Set([...SPEEDS, pace.speed ?? 1])].sort((a, b) => a - b);
    byId("speed").append(...speeds.map((speed) => new Option(`${speed}×`, speed)), new Option("flat out", 0));
  }
  if (document.activeElement !== byId("speed")) byId("speed").value = pace.speed ?? 0;
}

function showRates(state) {
  byId("rows").replaceChildren(...state.rows.map((row) => {
    const alarm = row.stale ? ` (silent ${row.age.toFixed(0)} s)` : row.silent ? " (not heard)" : "";
    const cells = [row.name + alarm, whole(row.messages), rough(row.rate), rough(row.cost * 1e6), whole(row.queue), whole(row.rejected)];
    const line = element("tr", "", `${row.role} ${alarm ? "stale" : row.messages ? "" : "idle"}`);
    line.append(...cells.map((cell) => element("td", cell)), element("td", whole(row.dropped), row.dropped ? "lost" : ""));
    return line;
  }));
  for (const box of document.querySelectorAll("rect.input")) {
    box.classList.toggle("stale", state.rows.some((row) => (row.stale || row.silent) && row.name === box.dataset.name));
  }
  byId("waiting").textContent = state.pace ? "" : `Waiting to be admitted: ${state.waiting.toLocaleString("en")}`;
}

// The server escapes these, as it does in a report. One that has not changed is left alone, so that it can be selected.
function showSections(before, { sections }) {
  for (const [id, markup] of Object.entries(sections)) if (markup !== before?.sections[id]) byId(id).innerHTML = markup;
}

async function poll(have) {
  try {
    const state = await (await fetch(address("state", { have: JSON.stringify(have) }))).json();
    if (state.status !== "starting") {
      if (state.run !== have.run) {  // another run now has this address
        if (have.run) return location.reload();
        byId("wiring").innerHTML = await (await fetch(address("wiring"))).text();
      }
      have = { ...state.cursor, run: state.run };
      showSections(viewer.scene, state);
      viewer.show(merged(viewer.scene, state));
      [showHeader, showControls, showRates].forEach((show) => show(state));
    }
  } catch (error) {
    if (!(error instanceof TypeError && /fetch|load/i.test(error.message))) reportError(error);
    if ((viewer.scene?.status ?? "running") === "running") {
      Object.assign(byId("verdict"), { textContent: "no connection", className: "badge bad" });
    }
  }
  setTimeout(poll, viewer.scene && viewer.scene.status !== "running" ? 8 * POLL_MS : POLL_MS, have);
}
poll({});
