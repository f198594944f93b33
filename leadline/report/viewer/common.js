"use strict";
// What every page shares. Whatever comes from a run or a file is set as text, never as markup.

const COLOURS = {
  orange: "#e08a00", grey: "#8a94a0", blue: "#1769aa", green: "#1b8a5a", red: "#d1352b", purple: "#8a4fbf",
  teal: "#0b7285", pink: "#d6336c", ink: "#1f2933",
};
const FONT = "12px system-ui, sans-serif";
const AXIS = { font: FONT, labelFont: FONT, stroke: "#52606d", grid: { stroke: "#00000012", width: 1 }, ticks: { show: false } };

const byId = (id) => document.getElementById(id);
const element = (tag, textContent = "", className = "") => Object.assign(document.createElement(tag), { textContent, className });
const bytesOf = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
const spaced = (name) => name.replaceAll("_", " ");
const degreesOf = (angle) => ((angle * 180) / Math.PI + 360) % 360;
const figure = (value) => value.toLocaleString("en", Math.abs(value) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });
const embedded = (page) => JSON.parse(page.getElementById("scene").textContent);

function quantile(values, share) {
  return Float64Array.from(values).sort()[Math.floor(share * (values.length - 1))];
}

// The index of the last of some sorted items whose key is at most `value`, or else 0.
function indexBefore(items, value, key) {
  let [low, high] = [0, items.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (key(items[middle]) <= value) low = middle;
    else high = middle - 1;
  }
  return low;
}

function keyed(text, colour) {
  const entry = element("span", text, "key");
  entry.style.setProperty("--colour", colour);
  return entry;
}

// Download some panels, each {title, keys: [[text, colour]], canvas}, one above the other as a PNG.
function savePicture(name, panels) {
  const ratio = devicePixelRatio, line = 20 * ratio, width = Math.max(...panels.map((panel) => panel.canvas.width));
  const picture = Object.assign(element("canvas"), { width }), pen = picture.getContext("2d"), font = `${13 * ratio}px system-ui, sans-serif`;
  const words = [], tops = [];
  let y = 0;
  pen.font = font;
  for (const { title, keys, canvas } of panels) {
    let x = line / 2;
    y += line;
    for (const [text, colour] of [[title, COLOURS.ink], ...keys.map(([key, colour]) => [`● ${key}`, colour])]) {
      const length = pen.measureText(text).width;
      if (x + length > width && x > line) [x, y] = [line / 2, y + line];
      words.push({ text, colour, x, y });
      x += length + line;
    }
    tops.push(y + line / 4);
    y += canvas.height + line / 4;
  }
  picture.height = y;
  Object.assign(pen, { fillStyle: "#fff", font }).fillRect(0, 0, width, y);
  for (const word of words) Object.assign(pen, { fillStyle: word.colour }).fillText(word.text, word.x, word.y);
  panels.forEach((panel, n) => pen.drawImage(panel.canvas, 0, tops[n]));
  Object.assign(element("a"), { href: picture.toDataURL("image/png"), download: `${name}.png` }).click();
}
