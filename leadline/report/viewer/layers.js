// What the chart can show. A layer has a name and a colour, a way to draw itself, and the places that a fit must include.

const CHI_95 = Math.sqrt(5.991), ELLIPSES = 14, FEW_FIXES = 50, FAINT_ECHO = 24;
const pictures = new WeakMap();

// A canvas for a grid whose rows run east and go north. It is painted once for each grid.
function pictureOf(grid, paint) {
  if (!pictures.has(grid)) {
    const { count, colour } = paint(), { width } = grid, height = count / width, image = new ImageData(width, height);
    for (let at = 0; at < count; at++) image.data.set(colour(at), 4 * ((height - 1 - Math.floor(at / width)) * width + (at % width)));
    const picture = Object.assign(element("canvas"), { width, height });
    picture.getContext("2d").putImageData(image, 0, 0);
    pictures.set(grid, picture);
  }
  return pictures.get(grid);
}

// Lit from the north-west. Level 0 is unknown.
function shaded({ levels: encoded, width, step, north_spacing: up, east_spacing: across }) {
  const levels = new Uint16Array(bytesOf(encoded).buffer);
  const slope = (from, to, spacing) => (levels[from] && levels[to] ? ((levels[to] - levels[from]) * step) / spacing : 0);
  const facing = Float32Array.from(levels, (_, at) => slope(at, at + width, up) - (at % width ? slope(at - 1, at, across) : 0));
  const steep = Math.max(quantile(facing.map(Math.abs), 0.95), 0.02);
  const colour = (at) => {
    const deep = levels[at] / 65535, light = 0.91 + 0.09 * Math.tanh(facing[at] / steep);
    return [light * (245 - 115 * deep), light * (252 - 50 * deep), light * (240 - 5 * deep), levels[at] ? 255 : 0];
  };
  return { count: levels.length, colour };
}

function seabedLayer(relief) {
  const { north, east, north_spacing: up, east_spacing: across, least, step } = relief;
  const draw = (pen) => pen.grid(pictureOf(relief, () => shaded(relief)), [north - up / 2, east - across / 2], up, across);
  return { name: `seabed, ${figure(least)} m (pale) to ${figure(least + 65534 * step)} m`, colour: "#7fbfd5", draw };
}

function mosaicLayer(mosaic, number) {
  const paint = () => {
    const pixels = bytesOf(mosaic.pixels);
    return { count: pixels.length, colour: (at) => [11, 114, 133, pixels[at]] };
  };
  const draw = (pen) => pen.grid(pictureOf(mosaic, paint), [mosaic.north, mosaic.east], mosaic.cell, mosaic.cell);
  return { name: spaced(mosaic.name), colour: COLOURS.teal, hidden: number > 0, draw };
}

function sweepLayer(beams) {
  const along = ({ north, east, bearing, bin }, bins) => [north + Math.cos(bearing) * bin * bins, east + Math.sin(bearing) * bin * bins];
  const draw = (pen) => {
    beams.forEach((beam, n) => beam.echoes.forEach((echo, k) => {
      const alpha = Math.min(echo / 160, 1) * (0.25 + (0.75 * (n + 1)) / beams.length);
      if (echo >= FAINT_ECHO) pen.dots([along(beam, k + 0.5)], COLOURS.teal, Math.max(beam.bin * pen.scale, 2), alpha);
    }));
    const newest = beams.at(-1);
    pen.line([along(newest, 0), along(newest, newest.echoes.length)], `${COLOURS.teal}60`, 1);
  };
  return { name: "sonar", colour: COLOURS.teal, draw, places: beams.map((beam) => along(beam, beam.echoes.length)) };
}

function votesLayer({ beacon, decided, cell, cells }, shift) {
  const most = Math.max(...cells.map((one) => one[2])), shifted = moved(cells, shift);
  const draw = (pen) => shifted.forEach((one) => pen.dots([one], COLOURS.pink, Math.max(cell * pen.scale, 3), (one[2] / most) ** 2));
  return { name: `votes for ${beacon}${decided ? "" : " (ambiguous)"}`, colour: COLOURS.pink, hidden: true, draw };
}

function trackLayer(track) {
  const { placed } = track, colour = colourOf(track);
  const draw = (pen) => {
    pen.line(placed, colour, track.smoothed ? 1.8 : 1.3, track.relative ? [5, 4] : []);
    pen.circle(placed[0], 4, colour, true);
  };
  return { name: spaced(track.name), colour, draw, places: placed };
}

function ellipsesLayer(track) {
  const { placed } = track, colour = colourOf(track);
  const chosen = Array.from({ length: ELLIPSES }, (_, n) => placed[Math.round((n * (placed.length - 1)) / (ELLIPSES - 1))]);
  return { name: "95% ellipses", colour, draw: (pen) => chosen.forEach((point) => pen.ellipse(point, point.slice(VAR_NORTH), colour)) };
}

// Fixes have no say in a fit, since a wild one may lie kilometres away.
function fixLayers(fixes) {
  const size = fixes.length <= FEW_FIXES ? 7 : 3;
  return [["fixes", [0], COLOURS.green], ["refused fixes", [1, 2], COLOURS.red]].flatMap(([name, verdicts, colour]) => {
    const own = fixes.filter((fix) => verdicts.includes(fix[2]));
    return own.length ? [{ name, colour, draw: (pen) => pen.dots(own, colour, size, 0.6) }] : [];
  });
}

function markLayer(name, colour, marks, drawOne, placesOf = (mark) => [mark]) {
  return marks?.length && { name, colour, places: marks.flatMap(placesOf), draw: (pen) => marks.forEach((mark) => drawOne(pen, mark, colour)) };
}

function beaconLayer(name, colour, beacons, located) {
  const drawOne = (pen, one) => {
    if (located) pen.ellipse([one.north, one.east], [one.var_north, one.cov_north_east, one.var_east], colour);
    pen.triangle([one.north, one.east], one.beacon + (located ? "" : "?"), colour, located);
  };
  return markLayer(name, colour, beacons, drawOne, (one) => [[one.north, one.east]]);
}

// The last snapshot before the cursor, or else the newest particles.
function particleLayer({ clouds, particles, began }) {
  const draw = (pen, t) => {
    const cloud = t !== null && clouds?.[indexBefore(clouds, t, (one) => one.t)];
    pen.dots(cloud ? cloud.places : particles, COLOURS.red, 2);
    if (cloud) pen.context.fillText(`particles as at ${(cloud.t - began).toFixed(0)} s`, 8, 16);
  };
  return particles.length && { name: "particles", colour: COLOURS.red, places: particles, draw };
}

// From the bottom up.
function layersOf(scene) {
  const tracks = scene.tracks.filter((track) => track.placed.length);
  const uncertain = [scene.fixes?.length && scene.best, ...tracks].find((track) => track && track.placed?.[0]?.[VAR_NORTH] != null);
  const ends = (wall) => [wall.slice(0, 2), wall.slice(2)];
  return [
    scene.relief && seabedLayer(scene.relief),
    ...scene.mosaics.map(mosaicLayer),
    scene.beams?.length && sweepLayer(scene.beams),
    ...scene.votes.map((votes) => votesLayer(votes, tracks.find((track) => track.relative)?.shift ?? [0, 0])),
    markLayer("local maps", COLOURS.green, scene.local_maps, (pen, one, colour) => pen.circle(one, one[2] * pen.scale, `${colour}70`)),
    ...fixLayers(scene.fixes ?? []),
    markLayer("walls", COLOURS.ink, scene.walls, (pen, wall, colour) => pen.line(ends(wall), colour, 2.5), ends),
    markLayer("piles", COLOURS.ink, scene.piles, (pen, pile, colour) => pen.circle(pile, 3.5, colour, true)),
    ...tracks.filter((track) => track.relative).map(trackLayer),
    ...tracks.filter((track) => !track.relative).map(trackLayer),
    uncertain && ellipsesLayer(uncertain),
    particleLayer(scene),
    beaconLayer("candidates", COLOURS.purple, scene.candidates, false),
    beaconLayer("beacons", COLOURS.red, scene.beacons, true),
  ].filter(Boolean);
}
