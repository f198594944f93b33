// Drawing on the chart. Places are [north, east] in metres, sizes are in pixels, and north is up.

class Pen {
  constructor(context, toScreen, scale) {
    Object.assign(this, { context, toScreen, scale });
    Object.assign(context, { font: FONT, lineJoin: "round", textAlign: "left", textBaseline: "alphabetic" });
  }

  stroke(points, colour, width, dashes = []) {
    const { context } = this;
    context.beginPath();
    for (const [x, y] of points) context.lineTo(x, y);
    Object.assign(context, { strokeStyle: colour, fillStyle: colour, lineWidth: width }).setLineDash(dashes);
    context.stroke();
    context.setLineDash([]);
  }

  line(places, colour, width, dashes) {
    this.stroke(places.map(this.toScreen), colour, width, dashes);
  }

  dots(places, colour, size, alpha = 1) {
    Object.assign(this.context, { fillStyle: colour, globalAlpha: alpha });
    for (const [x, y] of places.map(this.toScreen)) this.context.fillRect(x - size / 2, y - size / 2, size, size);
    this.context.globalAlpha = 1;
  }

  circle(place, radius, colour, filled = false) {
    const { context } = this;
    context.beginPath();
    context.arc(...this.toScreen(place), radius, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: colour, fillStyle: colour, lineWidth: 1 })[filled ? "fill" : "stroke"]();
  }

  // It holds 95%.
  ellipse(place, [nn, ne, ee], colour) {
    const { major, minor, angle } = ellipseOf(nn, ne, ee), { context } = this, size = CHI_95 * this.scale;
    context.beginPath();
    context.ellipse(...this.toScreen(place), size * minor, size * major, angle, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: `${colour}b0`, fillStyle: `${colour}0c`, lineWidth: 1 }).fill();
    context.stroke();
  }

  triangle(place, label, colour, filled) {
    const [x, y] = this.toScreen(place);
    this.stroke([[x, y - 7], [x + 6, y + 5], [x - 6, y + 5], [x, y - 7]], colour, 1.5);
    if (filled) this.context.fill();
    this.context.fillText(label.slice(0, 24), x + 9, y - 3);
  }

  // An arrowhead, at the end of a shaft of this length.
  pointer(place, heading, colour, length = 0) {
    const from = this.toScreen(place), step = ([x, y], angle, reach) => [x + reach * Math.sin(angle), y - reach * Math.cos(angle)];
    const tip = step(from, heading, length), corner = (turn, reach) => step(tip, heading + turn, reach);
    this.stroke([from, tip], colour, 2.5);
    this.stroke([corner(0, 10), corner(2.5, 8), corner(0, -3), corner(-2.5, 8), corner(0, 10)], colour, 1);
    this.context.fill();
  }

  // `corner` is the south-western one.
  grid(picture, corner, up, across) {
    const [x, y] = this.toScreen(corner), height = picture.height * up * this.scale;
    this.context.drawImage(picture, x, y - height, picture.width * across * this.scale, height);
  }
}
