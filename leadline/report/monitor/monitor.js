// The page around the chart. Whatever comes from the run is set as text, never as markup.

const SPEEDS = [0.25, 1, 2, 5, 10, 20, 50, 100];
const POLL_MS = 250;
const byId = (id) => document.getElementById(id);
const element = (tag, textContent, className = "") => Object.assign(document.createElement(tag), { textContent, className });
const address = (path, query = {}) =>
  `${path}?${new URLSearchParams({ token: new URLSearchParams(location.search).get("token") ?? "", ...query })}`;
const figure = (value) => (value ? value.toLocaleString("en", value < 100 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 }) : "-");
const whole = (value) => (value ? value.toLocaleString("en") : "-");

const chart = new Chart(byId("chart"), (mode) => ["fit", "follow"].forEach((id) => byId(id).classList.toggle("on", id === mode)));
let pace = null;

const control = (order) =>
  fetch(address("control"), { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(order) });
byId("pause").onclick = () => control({ speed: pace.speed, paused: !pace.paused });
byId("step").onclick = () => control({ step: 0 });
byId("second").onclick = () => control({ step: 1 });
byId("speed").onchange = (event) => control({ speed: +event.target.value || null, paused: pace.paused });
byId("in").onclick = () => chart.zoom(1.5);
byId("out").onclick = () => chart.zoom(1 / 1.5);
for (const mode of ["fit", "follow"]) byId(mode).onclick = () => chart.setMode(mode);

function verdictOf({ pose, converged_at: convergedAt, t }) {
  if (!pose) return ["no position", ""];
  if (pose.converged == null) return ["tracking", ""];
  if (pose.converged) return [`converged, ${figure(pose.map_sigma)} m`, "good"];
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
  pace = state.pace;
  byId("controls").hidden = !pace || state.status !== "running";
  if (!pace) return;
  byId("pause").textContent = pace.paused ? "Play" : "Pause";
  byId("progress").value = state.span && state.t !== null ? (state.t - state.span[0]) / (state.span[1] - state.span[0] || 1) : 0;
  if (!byId("speed").length) {
    const speeds = [...new Set([...SPEEDS, pace.speed ?? 1])].sort((a, b) => a - b);
    byId("speed").append(...speeds.map((speed) => new Option(`${speed}×`, speed)), new Option("flat out", 0));
  }
  if (document.activeElement !== byId("speed")) byId("speed").value = pace.speed ?? 0;
}

function showPlace(state) {
  const { pose } = chart, degrees = (angle) => `${(((angle * 180) / Math.PI + 360) % 360).toFixed(0)}°`;
  const parts = pose ? [`N ${pose.north.toFixed(1)}  E ${pose.east.toFixed(1)}`, `${pose.depth.toFixed(1)} m deep`, degrees(pose.heading)] : [];
  if (pose && pose.latitude !== null) parts.push(`${pose.latitude.toFixed(6)}, ${pose.longitude.toFixed(6)}`);
  if (state.command !== null) parts.push(`steer ${degrees(state.command)}`);
  byId("place").textContent = parts.join(" · ");
  byId("legend").replaceChildren(...chart.tracks.filter((track) => track.points.length && !track.hidden).map((track) => {
    const entry = element("span", `— ${track.name.replaceAll("_", " ")}`);
    entry.style.color = Chart.colourOf(track);
    return entry;
  }));
}

function showGraph(state) {
  byId("rows").replaceChildren(...state.rows.map((row) => {
    const alarm = row.stale ? ` (silent ${row.age.toFixed(0)} s)` : row.silent ? " (not heard)" : "";
    const cells = [row.name + alarm, whole(row.messages), figure(row.rate), figure(row.cost * 1e6), whole(row.queue), whole(row.rejected)];
    const line = element("tr", "", `${row.role} ${alarm ? "stale" : row.messages ? "" : "idle"}`);
    line.append(...cells.map((cell) => element("td", cell)), element("td", whole(row.dropped), row.dropped ? "lost" : ""));
    return line;
  }));
  for (const box of document.querySelectorAll("rect.input")) {
    box.classList.toggle("stale", state.rows.some((row) => (row.stale || row.silent) && row.name === box.dataset.name));
  }
  byId("waiting").textContent = state.pace ? "" : `Waiting to be admitted: ${state.waiting.toLocaleString("en")}`;
  byId("warnings").replaceChildren(...state.warnings.map((text) => element("li", text)));
}

function showDiagnoses({ diagnoses }) {
  const lines = diagnoses.map(({ code, about, text }) => {
    const line = element("li", text);
    line.prepend(element("b", `Diagnosis: ${code} of '${about}'`));
    return line;
  });
  // Left alone while it says the same, so that a remedy can be selected and copied.
  if (lines.map((line) => line.textContent).join("") !== byId("diagnoses").textContent) byId("diagnoses").replaceChildren(...lines);
}

async function poll(have) {
  try {
    const state = await (await fetch(address("state", { have: JSON.stringify(have) }))).json();
    if (state.status !== "starting") {
      if (state.run !== have.run) {  // another run now has this address
        if (have.run) return location.reload();
        byId("wiring").innerHTML = await (await fetch(address("wiring"))).text();  // escaped by the server
      }
      have = { ...state.cursor, run: state.run };
      chart.update(state);
      [showHeader, showPlace, showGraph, showDiagnoses].forEach((show) => show(state));
    }
  } catch (error) {
    if (!(error instanceof TypeError && /fetch|load/i.test(error.message))) console.error(error);
    if ((chart.state?.status ?? "running") === "running") {
      Object.assign(byId("verdict"), { textContent: "no connection", className: "badge bad" });
    }
  }
  setTimeout(poll, chart.state && chart.state.status !== "running" ? 8 * POLL_MS : POLL_MS, have);
}
poll({});
