// The chart: uPlot's axes around our layers, with north up and both axes at one scale.

const FIT_SHARE = 0.88, PICK_PIXELS = 12;

class Chart {
  // `onPick` is told the time of the track under the pointer, or null.
  constructor(holder, onPick) {
    Object.assign(this, { holder, onPick, centre: [0, 0], scale: 5, scene: null, layers: [], cursor: null, chosen: new Map() });
    const metres = (plot, ticks) => ticks.map((tick) => tick.toLocaleString("en"));
    this.plot = new uPlot({
      width: holder.clientWidth, height: holder.clientHeight, legend: { show: false }, cursor: { show: false }, padding: [6, 12, 0, 0],
      scales: { x: { time: false, range: () => this.range(EAST) }, y: { range: () => this.range(NORTH) } },
      axes: [
        { ...AXIS, label: "east (m)", labelSize: 18, size: 22, space: 90, values: metres },
        { ...AXIS, label: "north (m)", labelSize: 18, size: 66, space: 90, values: metres },
      ],
      series: [{}, { paths: () => null, points: { show: false } }],
      hooks: { draw: [(plot) => this.paint(plot)] },
    }, [[0, 1], [0, 1]], holder);
    this.listen(this.plot.over);
    new ResizeObserver(() => {
      this.plot.batch(() => this.plot.setSize({ width: holder.clientWidth, height: holder.clientHeight }));
      this.draw();
    }).observe(holder);
    this.setMode("fit");
  }

  get size() {
    const box = this.plot?.bbox;
    return [box?.height, box?.width].map((pixels) => Math.max((pixels ?? 0) / uPlot.pxRatio, 1));  // a window may shrink to nothing
  }

  range(axis) {
    const half = this.size[axis] / this.scale / 2;
    return [this.centre[axis] - half, this.centre[axis] + half];
  }

  listen(area) {
    const fromMiddle = (event) => [event.offsetX - area.clientWidth / 2, event.offsetY - area.clientHeight / 2];
    area.addEventListener("pointerdown", (event) => area.setPointerCapture(event.pointerId));
    area.addEventListener("pointerleave", () => this.onPick(null));
    area.addEventListener("dblclick", () => this.setMode("fit"));
    area.addEventListener("pointermove", (event) => {
      if (!event.buttons) return this.pick(...fromMiddle(event));
      this.centre = [this.centre[NORTH] + event.movementY / this.scale, this.centre[EAST] - event.movementX / this.scale];
      this.setMode("free");
    });
    area.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, ...fromMiddle(event));
    }, { passive: false });
  }

  pick(right, down) {
    const north = this.centre[NORTH] - down / this.scale, east = this.centre[EAST] + right / this.scale;
    let nearest = { distance: PICK_PIXELS / this.scale, t: null };
    for (const point of this.scene?.best?.placed ?? []) {
      const distance = Math.hypot(point[NORTH] - north, point[EAST] - east);
      if (distance < nearest.distance) nearest = { distance, t: point[TIME] };
    }
    this.onPick(nearest.t);
  }

  setMode(mode) {
    this.mode = mode;
    for (const id of ["fit", "follow"]) byId(id).classList.toggle("on", id === mode);
    this.draw();
  }

  zoom(factor, right = 0, down = 0) {
    const scale = Math.min(Math.max(this.scale * factor, 1e-4), 1e4), shift = 1 / this.scale - 1 / scale;
    Object.assign(this, { scale, centre: [this.centre[NORTH] - down * shift, this.centre[EAST] + right * shift] });
    this.setMode(this.mode === "follow" ? "follow" : "free");
  }

  show(scene) {
    const names = (layers) => JSON.stringify(layers.map((layer) => layer.name)), before = names(this.layers);
    Object.assign(this, { scene, layers: layersOf(scene) });
    if (names(this.layers) !== before) byId("layers").replaceChildren(...this.layers.toReversed().map((layer) => this.switchFor(layer)));
    this.draw();
  }

  isShown(layer) {
    return this.chosen.get(layer.name) ?? !layer.hidden;
  }

  get shown() {
    return this.layers.filter((layer) => this.isShown(layer));
  }

  switchFor(layer) {
    const label = element("label"), box = Object.assign(element("input"), { type: "checkbox", checked: this.isShown(layer) });
    box.style.accentColor = layer.colour;
    box.onchange = () => {
      this.chosen.set(layer.name, box.checked);
      this.draw();
    };
    label.append(box, layer.name);
    return label;
  }

  setCursor(t) {
    if (t === this.cursor) return;
    this.cursor = t;
    this.draw();
  }

  // The point of the best track at the cursor, or else the newest of the first.
  get vehicle() {
    const { scene, cursor } = this;
    return cursor === null ? scene?.tracks[0]?.placed.at(-1) : pointAt(scene.best?.placed ?? [], cursor);
  }

  fit() {
    const low = [Infinity, Infinity], high = [-Infinity, -Infinity];
    for (const place of this.shown.flatMap((layer) => layer.places ?? [])) {
      for (const axis of [NORTH, EAST]) [low[axis], high[axis]] = [Math.min(low[axis], place[axis]), Math.max(high[axis], place[axis])];
    }
    if (!(low[NORTH] <= high[NORTH])) return;
    this.centre = low.map((least, axis) => (least + high[axis]) / 2);
    this.scale = FIT_SHARE * Math.min(...this.size.map((pixels, axis) => pixels / (high[axis] - low[axis] + 2)));
  }

  draw() {
    if (this.mode === "fit") this.fit();
    if (this.mode === "follow" && this.vehicle) this.centre = this.vehicle.slice(0, 2);
    this.plot.setData(this.plot.data);  // it asks for the ranges again, and then paints
    this.tellPlace();
  }

  tellPlace() {
    const { vehicle, scene } = this, parts = [];
    if (vehicle) {
      parts.push(`${(vehicle[TIME] - scene.began).toFixed(1)} s`, `N ${vehicle[NORTH].toFixed(1)}  E ${vehicle[EAST].toFixed(1)}`);
      parts.push(`${(vehicle[DEPTH] ?? 0).toFixed(1)} m deep`, `${degreesOf(vehicle[HEADING]).toFixed(0)}°`);
      if (scene.earth) parts.push(toDegrees(scene.earth, vehicle).map((angle) => angle.toFixed(6)).join(", "));
    }
    if (scene?.command != null) parts.push(`steer ${degreesOf(scene.command).toFixed(0)}°`);
    byId("place").textContent = parts.join(" · ");
  }

  paint({ ctx: context, bbox: box }) {
    const { scale, centre, vehicle, size: [height, width] } = this;
    context.save();
    context.translate(box.left, box.top);
    context.scale(uPlot.pxRatio, uPlot.pxRatio);
    context.beginPath();
    context.rect(0, 0, width, height);
    context.clip();
    const toScreen = (place) => [width / 2 + (place[EAST] - centre[EAST]) * scale, height / 2 - (place[NORTH] - centre[NORTH]) * scale];
    const pen = new Pen(context, toScreen, scale);
    for (const layer of this.shown) layer.draw(pen, this.cursor);
    if (vehicle) {
      if (vehicle[VAR_NORTH] != null) pen.ellipse(vehicle, vehicle.slice(VAR_NORTH), COLOURS.ink);
      if (this.scene.command != null) pen.pointer(vehicle, this.scene.command, COLOURS.green, 70);
      pen.pointer(vehicle, vehicle[HEADING], COLOURS.ink);
    }
    context.restore();
  }

  get panel() {
    return { title: this.scene.graph, keys: this.shown.toReversed().map((layer) => [layer.name, layer.colour]), canvas: this.plot.ctx.canvas };
  }
}
