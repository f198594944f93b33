// A reference track or a second run, read from a file that the user picks. It never leaves the browser.

const MOST_BYTES = 200 * 2 ** 20, MOST_POINTS = 50000;
const OVERLAY_COLOURS = [COLOURS.pink, COLOURS.teal, COLOURS.purple, COLOURS.ink];
const COLUMN_NAMES = {
  t: ["t", "time"], north: ["north", "northing"], east: ["east", "easting"], depth: ["depth"],
  latitude: ["latitude", "lat"], longitude: ["longitude", "lon", "long"],
};
const PLAIN_UNITS = /\s*[([](m|s|deg|degrees|°)[)\]]$/;

// `earth` is a pair of cubics that leadline/report/scene.py fits to the run's projection.
function cubic(coefficients, a, b) {
  const terms = [1, a, b, a * a, a * b, b * b, a ** 3, a * a * b, a * b * b, b ** 3];
  return coefficients.map((row) => row.reduce((sum, value, n) => sum + value * terms[n], 0));
}

const wrapped = (longitude) => ((longitude + 540) % 360) - 180;

function toDegrees({ origin, degrees, to_degrees: coefficients }, [north, east]) {
  const [latitude, longitude] = cubic(coefficients, north - origin[NORTH], east - origin[EAST]);
  return [degrees[0] + latitude, wrapped(degrees[1] + longitude)];
}

function toMetres({ origin, degrees, to_metres: coefficients }, [latitude, longitude]) {
  return cubic(coefficients, latitude - degrees[0], wrapped(longitude - degrees[1])).map((value, axis) => origin[axis] + value);
}

function pointsOfReport(text, earth) {
  const page = new DOMParser().parseFromString(text, "text/html"), other = page.getElementById("scene") && embedded(page);
  if (other?.leadline_scene !== 1 || !other.tracks.length) throw new Error("it holds no track. Pick that run's smoothed.csv or trajectory.csv");
  const { placed } = laidOut(other.tracks).best;
  return earth && other.earth ? placed.map((point) => [...toMetres(earth, toDegrees(other.earth, point)), ...point.slice(TIME)]) : placed;
}

function pointsOfTable(text, earth) {
  const [header, ...lines] = text.trim().split(/\r\n|\r|\n/), separator = [";", "\t", ","].find((mark) => header.includes(mark));
  const cellsOf = (line) => line.split(separator).map((cell) => cell.trim().replace(/^"(.*)"$/, "$1"));
  const names = cellsOf(header.toLowerCase()).map((name) => name.replace(PLAIN_UNITS, ""));
  const at = Object.fromEntries(Object.entries(COLUMN_NAMES).map(([key, known]) => [key, names.findIndex((name) => known.includes(name))]));
  const hasMetres = at.north >= 0 && at.east >= 0, hasDegrees = at.latitude >= 0 && at.longitude >= 0;
  if (!hasMetres && !hasDegrees) throw new Error("its first row must name the columns north and east, or latitude and longitude, and t in seconds");
  if (!hasMetres && !earth) throw new Error("it is in degrees, and this run is not tied to the earth. Replay with --set georeference=LAT,LON");
  const rows = lines.filter((line) => line.trim()).map((line, n) => {
    const cells = cellsOf(line), number = (key) => (/^(nan)?$/i.test(cells[at[key]] ?? "") ? null : Number(cells[at[key]].replace(",", ".")));
    const row = Object.fromEntries(Object.keys(at).map((key) => [key, number(key)])), wrong = Object.keys(row).find((key) => Number.isNaN(row[key]));
    if (wrong || cells.length > names.length) throw new Error(`row ${n + 2}: ${wrong ? `${wrong} is not a number` : "there are more cells than columns"}`);
    return row;
  });
  const inDegrees = earth && rows.some((row) => row.latitude !== null);
  return rows.flatMap((row) => {
    const place = inDegrees ? [row.latitude, row.longitude] : [row.north, row.east];
    return place.includes(null) ? [] : [[...(inDegrees ? toMetres(earth, place) : place), row.t, row.depth, 0, null, null, null]];
  });
}

async function readOverlay(file, earth) {
  if (file.size > MOST_BYTES) throw new Error(`it is over ${MOST_BYTES / 2 ** 20} MiB. Thin it first`);
  const text = await file.text(), points = (/^\s*<!doctype/i.test(text) ? pointsOfReport : pointsOfTable)(text, earth);
  if (!points.length) throw new Error("no row has a position");
  const stride = Math.ceil(points.length / MOST_POINTS);
  return { name: file.name, points: points.filter((_, n) => n % stride === 0).sort((a, b) => a[TIME] - b[TIME]) };
}

// The turn and shift that bring the first of each pair nearest to the second, by least squares.
function rigidFit(pairs) {
  const meanOf = (side) => [NORTH, EAST].map((axis) => pairs.reduce((sum, pair) => sum + pair[side][axis], 0) / pairs.length);
  const [from, to] = [meanOf(0), meanOf(1)];
  let [dot, cross] = [0, 0];
  for (const [a, b] of pairs) {
    const [an, ae, bn, be] = [a[NORTH] - from[NORTH], a[EAST] - from[EAST], b[NORTH] - to[NORTH], b[EAST] - to[EAST]];
    [dot, cross] = [dot + an * bn + ae * be, cross + an * be - ae * bn];
  }
  const angle = Math.atan2(cross, dot), [turned] = moved([from], [0, 0], angle);
  return [[to[NORTH] - turned[NORTH], to[EAST] - turned[EAST]], angle];
}

// The overlay as a track, with its distance from the best one wherever their times overlap.
function compared(overlay, number, best, aligned) {
  const pairsOf = (points) => (best?.placed ?? []).map((own) => [placeAt(points, own[TIME]), own]).filter(([other]) => other);
  const pairs = pairsOf(overlay.points), placed = aligned && pairs.length ? moved(overlay.points, ...rigidFit(pairs)) : overlay.points;
  const distances = pairsOf(placed).map(([a, b]) => [b[TIME], Math.hypot(a[NORTH] - b[NORTH], a[EAST] - b[EAST])]);
  const rms = Math.sqrt(distances.reduce((sum, [, distance]) => sum + distance ** 2, 0) / distances.length);
  const colour = OVERLAY_COLOURS[number % OVERLAY_COLOURS.length];
  return { name: overlay.name, colour, placed, points: pairs.length ? placed : [], distances, rms };
}
