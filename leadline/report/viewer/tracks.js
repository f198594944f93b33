// Tracks and verdicts, as leadline/report/scene.py lays them out.

const [NORTH, EAST, TIME, DEPTH, HEADING, VAR_NORTH, COV_NORTH_EAST, VAR_EAST, MAP_SIGMA, CONVERGED] = Array(10).keys();
const [MEASURED_AT, RESIDUAL, VERDICT] = Array(3).keys();
const VERDICTS = [["used", COLOURS.green], ["refused", COLOURS.red], ["frozen", COLOURS.orange], ["not used", COLOURS.grey]];
const TRACK_COLOURS = new Map([["trajectory", COLOURS.orange], ["dead_reckoning", COLOURS.grey], ["smoothed", COLOURS.blue]]);

const colourOf = (track) => track.colour ?? TRACK_COLOURS.get(track.name) ?? COLOURS.teal;
const isPlaced = (point) => point[NORTH] !== null;
const pointAt = (points, t) => points[indexBefore(points, t, (point) => point[TIME])];

// The one-sigma half axes, and the long one's angle clockwise from north.
function ellipseOf(nn, ne, ee) {
  const middle = (nn + ee) / 2, half = Math.hypot((nn - ee) / 2, ne);
  return { major: Math.sqrt(middle + half), minor: Math.sqrt(Math.max(middle - half, 0)), angle: Math.atan2(2 * ne, nn - ee) / 2 };
}

const sigmaOf = (point) => (point[VAR_NORTH] === null ? null : ellipseOf(...point.slice(VAR_NORTH, VAR_EAST + 1)).major);

// North and east at a time within the track, or null.
function placeAt(placed, t) {
  if (!placed.length || !(t >= placed[0][TIME] && t <= placed.at(-1)[TIME])) return null;
  const index = indexBefore(placed, t, (point) => point[TIME]), before = placed[index], after = placed[index + 1] ?? before;
  const share = (t - before[TIME]) / (after[TIME] - before[TIME] || 1);
  return [NORTH, EAST].map((axis) => before[axis] + share * (after[axis] - before[axis]));
}

// Turn points about the origin, and then shift them.
function moved(points, [north, east], angle = 0) {
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return points.map(([n, e, ...rest]) => [north + cos * n - sin * e, east + sin * n + cos * e, ...rest]);
}

// Give each track its `placed` points. Dead reckoning knows no fixes, so it is shifted to start on the best track.
function laidOut(tracks) {
  const laid = tracks.map((track) => ({ ...track, placed: track.points.filter(isPlaced), shift: [0, 0] }));
  const best = laid.find((track) => track.smoothed && track.placed.length) ?? laid[0], start = best?.placed[0];
  for (const track of laid.filter((one) => one.relative && one.placed.length && start)) {
    const own = pointAt(track.placed, start[TIME]);
    track.shift = [start[NORTH] - own[NORTH], start[EAST] - own[EAST]];
    track.placed = moved(track.placed, track.shift);
  }
  return { tracks: laid, best };
}
