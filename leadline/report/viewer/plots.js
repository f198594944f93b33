// The plots against time. They share one cursor and one zoom.

const PLOT_HEIGHT = 132, FEW_DOTS = 50, LOW_SHARE = 0.02;

class Plots {
  // `onCursor` is told the time under the pointer, or null.
  constructor(holder, onCursor) {
    Object.assign(this, { holder, onCursor, views: [], layout: "", zoom: null, began: 0, whole: [0, 1] });
    new ResizeObserver(() => {
      for (const { plot } of this.views) plot.setSize({ width: holder.clientWidth, height: PLOT_HEIGHT });
    }).observe(holder);
  }

  show(scene) {
    const panels = panelsOf(scene);
    const layout = JSON.stringify(panels.map((panel) => [panel.title, panel.linearTo, panel.keys, panel.lines.map((line) => line.name)]));
    Object.assign(this, { began: scene.began, whole: [0, Math.max(scene.t - scene.began, 1)] });
    if (layout !== this.layout) {
      for (const { plot } of this.views) plot.destroy();
      this.holder.replaceChildren();
      Object.assign(this, { layout, views: panels.map((panel) => this.build(panel)) });
    }
    panels.forEach((panel, n) => Object.assign(this.views[n], { panel }).plot.setData(this.aligned(panel.lines)));
  }

  aligned(lines) {
    return uPlot.join(lines.map(({ points }) => [points.map((point) => point[0] - this.began), points.map((point) => point[1])]));
  }

  build(panel) {
    const box = element("figure"), caption = element("figcaption"), view = { panel };
    view.keys = [...panel.lines.filter((line) => line.name).map((line) => [line.name, line.colour]), ...(panel.keys ?? [])];
    view.readouts = panel.lines.map(() => element("output"));
    caption.append(element("b", panel.title), ...view.keys.map((key) => keyed(...key)));
    panel.lines.filter((line) => line.name).forEach((line, n) => caption.children[n + 1].append(view.readouts[panel.lines.indexOf(line)]));
    box.append(caption);
    this.holder.append(box);
    const numbers = (plot, ticks) => ticks.map((tick) => (tick === null ? "" : tick.toLocaleString("en", { maximumSignificantDigits: 7 })));
    view.plot = new uPlot({
      width: this.holder.clientWidth, height: PLOT_HEIGHT, legend: { show: false }, padding: [6, 16, 0, 0],
      scales: { x: { time: false, range: () => this.zoom ?? this.whole }, y: Plots.scaleFor(panel) },
      axes: [
        { ...AXIS, size: 22, space: 70, values: (plot, ticks) => numbers(plot, ticks).map((text) => `${text} s`) },
        { ...AXIS, size: 54, space: 22, values: numbers, ...Plots.decades(panel) },
      ],
      series: [{}, ...panel.lines.map(Plots.seriesFor)],
      cursor: { y: false, points: { show: false }, drag: { setScale: false }, bind: { dblclick: () => () => this.setZoom(null) } },
      hooks: {
        drawAxes: [(plot) => this.paintBoxes(plot, view.panel.boxes ?? [])],
        setCursor: [(plot) => this.pointed(view, plot)],
        setSelect: [(plot) => this.selected(plot)],
      },
    }, this.aligned(panel.lines), box);
    return view;
  }

  static seriesFor({ colour, dots, points }) {
    if (!dots) return { stroke: colour, width: 1.3, points: { show: false } };
    return { stroke: colour, paths: () => null, points: { show: true, size: points.length <= FEW_DOTS ? 7 : 3, width: 0, fill: colour } };
  }

  static scaleFor({ log, linearTo, down, range }) {
    // A run that starts at the origin starts with no uncertainty, which must not stretch the axis.
    const lowest = (plot) => quantile(plot.data.slice(1).flat().filter(Boolean), LOW_SHARE);
    if (log) return { distr: 3, range: (plot, low, high) => (high ? [Math.min(lowest(plot), high) / 2, high * 1.5] : [1, 10]) };
    if (linearTo) return { distr: 4, asinh: linearTo, range: (plot, low, high) => [Math.min(1.3 * low, 0), Math.max(1.3 * high, linearTo)] };
    return { dir: down ? -1 : 1, ...(range && { range }) };
  }

  // Ticks at powers of ten, and on a short logarithmic scale at 2 and 5 too.
  static decades({ log, linearTo }) {
    const splits = (plot, axis, low, high) => {
      const steps = log && high / low < 30 ? [1, 2, 5] : [1], least = Math.floor(Math.log10(linearTo ?? low));
      const smallest = linearTo && high - low > 30 * linearTo ? 2 * linearTo : 0;  // smaller ones would crowd the zero
      const sizes = Array.from({ length: 16 }, (_, n) => steps.map((step) => step * 10 ** (least + n))).flat().filter((size) => size > smallest);
      const ticks = [...sizes.map((size) => -size).reverse(), 0, ...sizes].filter((tick) => tick >= low && tick <= high);
      return ticks.length > 7 ? ticks.filter((_, n) => (n - ticks.indexOf(0)) % 2 === 0) : ticks;
    };
    return log || linearTo ? { splits, filter: (plot, ticks) => ticks } : {};
  }

  paintBoxes(plot, boxes) {
    const { ctx: context, bbox: area } = plot;
    context.save();
    context.beginPath();
    context.rect(area.left, area.top, area.width, area.height);
    context.clip();
    for (const { from, to, low, high, colour } of boxes) {
      const [left, right] = [from, to].map((t) => plot.valToPos(t - this.began, "x", true));
      const [bottom, top] = low === undefined ? [area.top + area.height, area.top] : [low, high].map((value) => plot.valToPos(value, "y", true));
      Object.assign(context, { fillStyle: colour }).fillRect(left, top, right - left, bottom - top);
    }
    context.restore();
  }

  pointed(view, plot) {
    const { left } = plot.cursor, t = left < 0 ? null : plot.posToVal(left, "x") + this.began;
    if (plot.over.matches(":hover") || view === this.hovered) {
      this.hovered = t === null ? null : view;
      this.onCursor(t);
    }
  }

  setCursor(t) {
    for (const view of this.views) {
      const { plot, panel, readouts } = view;
      if (view !== this.hovered) plot.setCursor({ left: t === null ? -10 : plot.valToPos(t - this.began, "x"), top: 0 }, false);
      panel.lines.forEach(({ points, dots }, n) => {
        const [when, value] = t === null ? [] : points[indexBefore(points, t, (point) => point[0])];
        const isNear = !dots || Math.abs(plot.valToPos(when - this.began, "x") - plot.valToPos(t - this.began, "x")) < PICK_PIXELS;
        readouts[n].textContent = value != null && isNear ? figure(value) : "";
      });
    }
  }

  selected(plot) {
    const { left, width } = plot.select;
    if (width > 3) this.setZoom([left, left + width].map((position) => plot.posToVal(position, "x")));
    plot.setSelect({ width: 0, height: 0 }, false);
  }

  setZoom(zoom) {
    this.zoom = zoom;
    for (const { plot } of this.views) plot.setData(plot.data);
  }

  get panels() {
    return this.views.map(({ panel, keys, plot }) => ({ title: panel.title, keys, canvas: plot.ctx.canvas }));
  }
}
