// What is plotted against time. A panel has a title and some lines, each {name, colour, points: [[t, value]]}.

const WILD = 8;  // times the usual residual; beyond that the scale is logarithmic, so that sound ones still show
const SIGMAS_95 = 1.96;

const lineOf = (track, valueOf, more = {}) => (
  { name: spaced(track.name), colour: colourOf(track), points: track.points.map((point) => [point[TIME], valueOf(point)]), ...more });

function depthPanel(tracks) {
  const lines = tracks.filter((track) => !track.relative && track.points.some((point) => point[DEPTH]));
  return { title: "Depth (m)", down: true, lines: lines.map((track) => lineOf(track, (point) => point[DEPTH])) };
}

function uncertaintyPanel({ tracks }) {
  const lines = tracks.map((track) => lineOf(track, (point) => sigmaOf(point) || null)), points = tracks[0]?.points ?? [];
  const differs = (point) => point[MAP_SIGMA] && Math.abs(point[MAP_SIGMA] / sigmaOf(point) - 1) > 0.01;
  if (points.filter(isPlaced).some(differs)) {
    lines.push(lineOf(tracks[0], (point) => point[MAP_SIGMA] || null, { name: "relative to the map", colour: COLOURS.purple }));
  }
  const spans = [];
  points.forEach((point, n) => {
    if (point[CONVERGED] && !points[n - 1]?.[CONVERGED]) spans.push([point[TIME]]);
    if (point[CONVERGED]) spans.at(-1)[1] = (points[n + 1] ?? point)[TIME];
  });
  const boxes = spans.map(([from, to]) => ({ from, to, colour: `${COLOURS.green}20` }));
  return { title: "Uncertainty, one sigma (m)", log: true, lines, boxes, keys: spans.length ? [["converged", "#a4d0bd"]] : [] };
}

function residualPanel({ name, points }) {
  const lines = VERDICTS.map(([word, colour], verdict) => (
    { name: word, colour, dots: true, points: points.filter((point) => point[VERDICT] === verdict) }));
  const sizes = (some) => some.filter((point) => point[RESIDUAL] !== null).map((point) => Math.abs(point[RESIDUAL]));
  const usual = quantile(sizes(lines[0].points), 0.95);
  return { title: name, lines, linearTo: usual && quantile(sizes(points), 1) > WILD * usual ? 10 ** Math.round(Math.log10(usual)) : null };
}

function currentPanel(current) {
  const ways = [["towards the north", COLOURS.blue, 1], ["towards the east", COLOURS.orange, 2]];
  const lines = ways.flatMap(([name, colour, column]) => [0, -1, 1].map((side) => ({
    name: side ? "" : name, colour: colour + (side ? "50" : ""),
    points: current.map((row) => [row[0], row[column] + side * SIGMAS_95 * row[column + 2]]),
  })));
  return { title: "Current, with 95% bounds (m/s)", lines };
}

// Each choice is a column, darker for a heading that promised more.
function actionPanel(actions) {
  const boxes = actions.flatMap(({ t, headings, scores }, n) => {
    const best = Math.max(...scores, 1e-300), half = 180 / headings.length;
    const to = actions[n + 1]?.t ?? 2 * t - (actions[n - 1]?.t ?? t - 1);
    return headings.map(degreesOf).map((heading, k) => (
      { from: t, to, low: heading - half, high: heading + half, colour: scores[k] === null ? "#b8bec6" : `rgb(27 138 90 / ${scores[k] / best})` }));
  });
  const points = actions.filter((one) => one.chosen !== null).map((one) => [one.t, degreesOf(one.chosen)]);
  const keys = [["informative", COLOURS.green], ["unsafe", "#b8bec6"]];
  return { title: "Headings (°)", lines: [{ name: "chosen", colour: COLOURS.ink, dots: true, points }], boxes, keys, range: [-15, 360] };
}

function panelsOf(scene) {
  const distances = scene.tracks.filter((track) => track.distances).map((track) => (
    { name: `${track.name}, ${figure(track.rms)} m RMS`, colour: track.colour, points: track.distances }));
  const panels = [
    depthPanel(scene.tracks),
    uncertaintyPanel(scene),
    { title: `Distance from ${spaced(scene.best?.name ?? "")} (m)`, lines: distances },
    ...scene.residuals.map(residualPanel),
    currentPanel(scene.current ?? []),
    actionPanel(scene.actions ?? []),
  ];
  const hasValues = (line) => line.points.some((point) => point[1] !== null);
  return panels.map((panel) => ({ ...panel, lines: panel.lines.filter(hasValues) })).filter((panel) => panel.lines.length);
}
