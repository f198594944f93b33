"use strict";
// The chart. Places are [north, east] in metres; the screen has north up.

const COLOURS = { orange: "#e08a00", grey: "#8a94a0", blue: "#1769aa", green: "#1b8a5a", red: "#d1352b", purple: "#8a4fbf" };
const TRACK_COLOURS = { trajectory: COLOURS.orange, dead_reckoning: COLOURS.grey, smoothed: COLOURS.blue };
const UNKNOWN = 1e12, CHI_95 = Math.sqrt(5.991), MOST_BEAMS = 400;

const bytesOf = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0));

function shaded(relief) {
  const levels = new Uint16Array(bytesOf(relief.levels).buffer), { width } = relief, height = levels.length / width;
  const slope = (from, to, spacing) => (levels[from] && levels[to] ? ((levels[to] - levels[from]) * relief.step) / spacing : 0);
  const facing = Float32Array.from(levels, (_, at) =>
    slope(at, at + width, relief.north_spacing) - (at % width ? slope(at - 1, at, relief.east_spacing) : 0));
  const steep = Math.max(facing.map(Math.abs).sort()[Math.floor(0.95 * facing.length)], 0.02);
  const image = new ImageData(width, height);
  levels.forEach((level, at) => {
    const deep = level / 65535, light = 0.86 + 0.14 * Math.tanh(facing[at] / steep);
    const pixel = (height - 1 - Math.floor(at / width)) * width + (at % width);
    image.data.set([light * (232 - 150 * deep), light * (247 - 70 * deep), light * (228 - 15 * deep), level ? 255 : 0], 4 * pixel);
  });
  const picture = Object.assign(document.createElement("canvas"), { width, height });
  picture.getContext("2d").putImageData(image, 0, 0);
  return { ...relief, height, picture };
}

class Chart {
  constructor(canvas, onMode) {
    Object.assign(this, { canvas, onMode, pen: canvas.getContext("2d"), centre: [0, 0], scale: 5 });
    Object.assign(this, { state: null, tracks: [], beams: [], relief: null });
    this.setMode("fit");
    new ResizeObserver(() => this.draw()).observe(canvas);
    canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
    canvas.addEventListener("pointermove", (event) => {
      if (!event.buttons) return;
      this.centre = [this.centre[0] + event.movementY / this.scale, this.centre[1] - event.movementX / this.scale];
      this.setMode("free");
    });
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX - canvas.clientWidth / 2, event.offsetY - canvas.clientHeight / 2);
    }, { passive: false });
  }

  setMode(mode) {
    this.mode = mode;
    this.onMode(mode);
    this.draw();
  }

  zoom(factor, right = 0, down = 0) {
    const scale = Math.min(Math.max(this.scale * factor, 1e-4), 1e4), shift = 1 / this.scale - 1 / scale;
    Object.assign(this, { scale, centre: [this.centre[0] - down * shift, this.centre[1] + right * shift] });
    this.setMode(this.mode === "follow" ? "follow" : "free");
  }

  update(state) {
    this.state = state;
    this.tracks = state.tracks.map((track, n) => (
      { ...track, points: track.start ? this.tracks[n].points.concat(track.points) : track.points }));
    const beams = state.beams.map(([north, east, bearing, bin, echoes]) => ({ north, east, bearing, bin, echoes: bytesOf(echoes) }));
    this.beams = this.beams.concat(beams).slice(-MOST_BEAMS);
    if (state.relief) this.relief = shaded(state.relief);
    this.draw();
  }

  get pose() {
    const pose = this.state?.pose;
    return pose && !(pose.var_north >= UNKNOWN) ? pose : null;
  }

  toScreen([north, east]) {
    const { clientWidth, clientHeight } = this.canvas;
    return [clientWidth / 2 + (east - this.centre[1]) * this.scale, clientHeight / 2 - (north - this.centre[0]) * this.scale];
  }

  fit() {
    const { beacons, candidates, walls, particles } = this.state;
    const places = [
      ...this.tracks.flatMap((track) => (track.hidden ? [] : track.points)), ...particles,
      ...[...beacons, ...candidates].map((mark) => [mark.north, mark.east]), ...walls.flatMap((w) => [w.slice(0, 2), w.slice(2)]),
      ...this.beams.map(({ north, east, bearing, bin, echoes }) =>
        [north + Math.cos(bearing) * bin * echoes.length, east + Math.sin(bearing) * bin * echoes.length]),
    ];
    if (!places.length) return;
    const [low, high] = [Math.min, Math.max].map((pick) => places.reduce((a, b) => [pick(a[0], b[0]), pick(a[1], b[1])]));
    this.centre = [(low[0] + high[0]) / 2, (low[1] + high[1]) / 2];
    this.scale = 0.8 * Math.min(this.canvas.clientHeight / (high[0] - low[0] + 2), this.canvas.clientWidth / (high[1] - low[1] + 2));
  }

  draw() {
    const { canvas, pen, state, pose } = this;
    if (!state || !canvas.clientWidth) return;
    Object.assign(canvas, { width: canvas.clientWidth * devicePixelRatio, height: canvas.clientHeight * devicePixelRatio });
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "13px system-ui, sans-serif";
    pen.lineJoin = "round";
    if (this.mode === "fit") this.fit();
    if (this.mode === "follow" && pose) this.centre = [pose.north, pose.east];
    this.drawSeabed();
    this.drawSweep();
    for (const wall of state.walls) this.line([wall.slice(0, 2), wall.slice(2)], "#111", 2.5);
    for (const track of this.tracks.filter((one) => !one.hidden).reverse()) {
      this.line(track.points, Chart.colourOf(track), 1.6, track.name === "dead_reckoning" ? [5, 4] : []);
    }
    pen.fillStyle = COLOURS.red;
    for (const [x, y] of state.particles.map((place) => this.toScreen(place))) pen.fillRect(x - 1, y - 1, 2, 2);
    for (const one of state.candidates) this.triangle(one, `${one.beacon}?`, COLOURS.purple, false);
    for (const one of state.beacons) this.triangle(one, one.beacon, COLOURS.red, true);
    if (pose) this.drawVehicle(pose, state.command);
    this.drawScale();
  }

  static colourOf(track) {
    return Object.hasOwn(TRACK_COLOURS, track.name) ? TRACK_COLOURS[track.name] : COLOURS.green;
  }

  line(places, colour, width, dashes = []) {
    this.stroke(places.map((place) => this.toScreen(place)), colour, width, dashes);
  }

  stroke(points, colour, width, dashes = []) {
    const { pen } = this;
    pen.beginPath();
    for (const point of points) pen.lineTo(...point);
    Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: width }).setLineDash(dashes);
    pen.stroke();
    pen.setLineDash([]);
  }

  drawSeabed() {
    if (!this.relief) return;
    const { north, east, north_spacing: up, east_spacing: across, width, height, picture } = this.relief;
    const corner = this.toScreen([north + (height - 0.5) * up, east - across / 2]);
    this.pen.drawImage(picture, ...corner, width * across * this.scale, height * up * this.scale);
  }

  drawSweep() {
    const { pen } = this;
    pen.fillStyle = "#0b7285";
    this.beams.forEach(({ north, east, bearing, bin, echoes }, n) => {
      const [x, y] = this.toScreen([north, east]), step = bin * this.scale, size = Math.max(step, 2);
      echoes.forEach((echo, k) => {
        if (echo < 24) return;
        pen.globalAlpha = Math.min(echo / 160, 1) * (0.25 + (0.75 * (n + 1)) / this.beams.length);
        pen.fillRect(x + (k + 0.5) * step * Math.sin(bearing) - size / 2, y - (k + 0.5) * step * Math.cos(bearing) - size / 2, size, size);
      });
    });
    pen.globalAlpha = 1;
    const newest = this.beams.at(-1);
    if (newest) this.ray(this.toScreen([newest.north, newest.east]), newest.bearing, newest.bin * newest.echoes.length * this.scale, "#0b728560", 1);
  }

  ray([x, y], heading, length, colour, width) {
    const tip = [x + length * Math.sin(heading), y - length * Math.cos(heading)];
    this.stroke([[x, y], tip], colour, width);
    return tip;
  }

  ellipse({ north, east, var_north: nn = 0, cov_north_east: ne = 0, var_east: ee = 0 }, colour) {
    const middle = (nn + ee) / 2, half = Math.hypot((nn - ee) / 2, ne), { pen } = this;
    const radii = [middle + half, Math.max(middle - half, 0)].map((variance) => CHI_95 * Math.sqrt(variance) * this.scale);
    pen.beginPath();
    pen.ellipse(...this.toScreen([north, east]), ...radii, Math.atan2(-2 * ne, ee - nn) / 2, 0, 2 * Math.PI);
    Object.assign(pen, { strokeStyle: colour, fillStyle: `${colour}18`, lineWidth: 1 }).fill();
    pen.stroke();
  }

  triangle(mark, label, colour, located) {
    const [x, y] = this.toScreen([mark.north, mark.east]);
    if (located) this.ellipse(mark, colour);
    this.stroke([[x, y - 7], [x + 6, y + 5], [x - 6, y + 5], [x, y - 7]], colour, 1.5);
    if (located) this.pen.fill();
    this.pen.fillText(label.slice(0, 24), x + 9, y - 3);
  }

  pointer([x, y], heading, size, colour) {
    const corner = (turn, reach) => [x + size * reach * Math.sin(heading + turn), y - size * reach * Math.cos(heading + turn)];
    this.stroke([corner(0, 1), corner(2.5, 0.8), corner(0, -0.3), corner(-2.5, 0.8), corner(0, 1)], colour, 1);
    this.pen.fill();
  }

  drawVehicle(pose, command) {
    const at = this.toScreen([pose.north, pose.east]);
    this.ellipse(pose, COLOURS.orange);
    if (command !== null) this.pointer(this.ray(at, command, 70, COLOURS.green, 2.5), command, 8, COLOURS.green);
    this.pointer(at, pose.heading, 10, "#1f2933");
  }

  drawScale() {
    const most = 150 / this.scale, power = 10 ** Math.floor(Math.log10(most)), y = this.canvas.clientHeight - 16;
    const metres = power * [5, 2, 1].find((digit) => digit * power <= most), right = 16 + metres * this.scale;
    this.canvas.dataset.scale = metres >= 1000 ? `${metres / 1000} km` : `${+metres.toPrecision(1)} m`;
    this.stroke([[16, y - 6], [16, y], [right, y], [right, y - 6]], "#1f2933", 1.5);
    this.pen.fillText(this.canvas.dataset.scale, 22, y - 6);
  }
}
