// The viewer: the chart and the plots, fed by a report's own scene or by the monitor.

class Viewer {
  constructor() {
    const setCursor = (t) => [this.chart, this.plots].forEach((view) => view.setCursor(t));
    Object.assign(this, { scene: null, overlays: [], chart: new Chart(byId("chart"), setCursor), plots: new Plots(byId("plots"), setCursor) });
    byId("in").onclick = () => this.chart.zoom(1.5);
    byId("out").onclick = () => this.chart.zoom(1 / 1.5);
    for (const mode of ["fit", "follow"]) byId(mode).onclick = () => this.chart.setMode(mode);
    byId("save-chart").onclick = () => savePicture("chart", [this.chart.panel]);
    byId("save-plots").onclick = () => this.plots.views.length && savePicture("plots", this.plots.panels);
    byId("compare").onclick = () => byId("file").click();
    byId("file").onchange = (event) => this.compareWith(event.target);
    byId("align").onchange = () => this.show(this.scene);
    document.addEventListener("click", (event) => event.target.id === "copy" && Viewer.copyCorrections(event.target));
  }

  show(scene) {
    this.scene = scene;
    const { tracks, best } = laidOut(scene.tracks);
    const overlays = this.overlays.map((overlay, n) => compared(overlay, n, best, byId("align").checked));
    for (const view of [this.chart, this.plots]) view.show({ ...scene, tracks: [...tracks, ...overlays], best });
    byId("viewer").classList.toggle("chartless", !this.chart.layers.length && !scene.status);
    return overlays;
  }

  async compareWith(picker) {
    const [file] = picker.files;
    try {
      this.overlays.push(await readOverlay(file, this.scene.earth));
      const { distances } = this.show(this.scene).at(-1);
      byId("trouble").textContent = distances.length ? "" : `${file.name} is drawn, but shares no times with this run, so no distance is plotted.`;
      byId("align").parentElement.hidden = false;
    } catch (error) {
      byId("trouble").textContent = `${file.name} cannot be drawn: ${error.message}.`;
    }
    picker.value = "";
  }

  // A page served over plain HTTP has no navigator.clipboard, so the selection is copied.
  static copyCorrections(button) {
    getSelection().selectAllChildren(byId("corrections"));
    button.textContent = document.execCommand("copy") ? "Copied" : "Now press Ctrl-C";
  }
}

const viewer = new Viewer();
if (byId("scene")) viewer.show(embedded(document));
