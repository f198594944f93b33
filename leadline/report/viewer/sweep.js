// A sweep's plots: for each varied parameter, every run as a dot and the mean at each value as a bar.

function plotParameter({ name, values, scores }, label, log) {
  const runs = scores.flatMap((own, place) => own.map((score, n) => [place + 0.3 * ((n + 0.5) / own.length - 0.5), score]));
  const bars = scores.flatMap((own, place) => {
    const mean = own.length ? own.reduce((a, b) => a + b) / own.length : null;
    return [[place - 0.25, mean], [place + 0.25, mean], [place + 0.5, null]];
  });
  const columns = (points) => [0, 1].map((column) => points.map((point) => point[column]));
  const stride = Math.ceil(values.length / 8), box = element("figure");
  byId("plots").append(box);
  return new uPlot({
    width: 500, height: 300, legend: { show: false }, cursor: { show: false },
    scales: { x: { time: false, range: [-0.6, values.length - 0.4] }, y: { distr: log ? 3 : 1 } },
    axes: [
      { ...AXIS, label: name, splits: [...values.keys()].filter((n) => n % stride === 0), values: (plot, ticks) => ticks.map((n) => values[n].slice(-60 / ticks.length)) },
      { ...AXIS, label, size: 60 },
    ],
    series: [
      {},
      { paths: () => null, points: { show: true, size: 6, width: 0, fill: `${COLOURS.blue}a0` } },
      { stroke: COLOURS.orange, width: 2, points: { show: false } },
    ],
  }, uPlot.join([columns(runs), columns(bars)]), box);
}

const sweep = embedded(document);
for (const parameter of sweep.parameters) plotParameter(parameter, sweep.label, sweep.log);
