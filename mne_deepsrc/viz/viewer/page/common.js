// Unpacking the content, and the geometry, colours and canvases that all panels share.

export const byId = (id) => document.getElementById(id);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
export const largest = (values) => values.reduce((top, value) => Math.max(top, Math.abs(value)), 0);
export const pointAt = (points, row) => points.subarray(3 * row, 3 * row + 3);
export const content = JSON.parse(byId("content").textContent);
const blobs = JSON.parse(byId("blobs").textContent);

// For each view: the MRI axis across it, then the horizontal and the vertical one.
export const VIEWS = [
  [0, 1, 2],
  [1, 0, 2],
  [2, 0, 1],
];
export const ENDS = ["LR", "PA", "IS"];
// Values under this share of a scale's top are not drawn.
export const THRESHOLD = 0.05;

/** Return a copy of some content, with typed arrays in the place of the packed ones. */
export async function unpack(value) {
  if (value === null || typeof value !== "object") return value;
  if (Array.isArray(value)) return Promise.all(value.map(unpack));
  if (value.blob) {
    const text = atob(blobs[value.blob]);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = text.charCodeAt(i);
    const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
    const array = new globalThis[`${value.type}Array`](await new Response(stream).arrayBuffer());
    return Object.assign(array, { shape: value.shape });
  }
  const values = await unpack(Object.values(value));
  return Object.fromEntries(Object.keys(value).map((key, i) => [key, values[i]]));
}

export const colors = await unpack(content.colors);

/** Write a number to three digits, or to the nearest whole one if it has more. */
export function format(value) {
  return String(Math.abs(value) >= 100 ? Math.round(value) : Number(value.toPrecision(3)));
}

export function transform(m, x, y, z) {
  return [
    m[0] * x + m[1] * y + m[2] * z + m[3],
    m[4] * x + m[5] * y + m[6] * z + m[7],
    m[8] * x + m[9] * y + m[10] * z + m[11],
  ];
}

/** Return the red, green and blue of a value on a scale from 0, or from -top if it is signed. */
export function colorOf(value, { top, signed }) {
  const start = 3 * Math.round(255 * clamp(signed ? 0.5 + value / top / 2 : value / top, 0, 1));
  const table = signed ? colors.signed : colors.size;
  return [table[start], table[start + 1], table[start + 2]];
}

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Return a colour bar with its name and its ends. */
export function colorKey(name, scale) {
  const low = scale.signed ? -scale.top : 0;
  const stops = Array.from({ length: 9 }, (_, i) => low + (i / 8) * (scale.top - low));
  const bar = element("i");
  bar.style.background = `linear-gradient(to right, ${stops.map((v) => `rgb(${colorOf(v, scale)})`)})`;
  return element("span", { className: "key" }, `${name}: ${format(low)}`, bar, format(scale.top));
}

/** Clear a canvas, and return a context that counts in the page's pixels, and its size. */
export function clear(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [columns, rows] = [width, height].map((side) => Math.round(side * devicePixelRatio));
  if (canvas.width !== columns || canvas.height !== rows) {
    Object.assign(canvas, { width: columns, height: rows });
  }
  const pen = canvas.getContext("2d");
  pen.resetTransform();
  pen.clearRect(0, 0, columns, rows);
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center" });
  pen.textBaseline = "middle";
  return { pen, width, height };
}

/** Return a square canvas in which `paint(pixel)` gives red, green, blue and perhaps opacity. */
export function picture(size, paint) {
  const image = new ImageData(size, size);
  for (let pixel = 0; pixel < size * size; pixel++) {
    const color = paint(pixel);
    if (!color) continue;
    for (let k = 0; k < 4; k++) image.data[4 * pixel + k] = color[k] ?? 255;
  }
  const canvas = element("canvas", { width: size, height: size });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

export function line(pen, color, width, points) {
  Object.assign(pen, { strokeStyle: color, lineWidth: width });
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.stroke();
}

export function disc(pen, x, y, radius, fill, edge, width = 1) {
  Object.assign(pen, { fillStyle: fill, strokeStyle: edge, lineWidth: width });
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fill();
  if (edge) pen.stroke();
}

export function write(pen, text, x, y, color = "#333", textAlign = "center") {
  Object.assign(pen, { fillStyle: color, textAlign });
  pen.fillText(text, x, y);
}

/** Draw a source's number, which tells it from the others without its colour. */
export function badge(pen, x, y, index, color, chosen) {
  disc(pen, x, y, chosen ? 10 : 8, "white", color, chosen ? 4 : 2);
  write(pen, index + 1, x, y + 0.5, "black");
}

/** Return each place on a square canvas with a spot for its number, clear of the others. */
export function placeNumbers(places, width) {
  const taken = places.filter(Boolean);
  return places.map((place) => {
    if (!place) return null;
    const outward = Math.atan2(place[1] - width / 2, place[0] - width / 2);
    const spots = Array.from({ length: 36 }, (_, i) => {
      const [angle, far] = [outward + (i * Math.PI) / 6, 32 + 16 * Math.floor(i / 12)];
      const spot = [place[0] + far * Math.cos(angle), place[1] + far * Math.sin(angle)];
      return spot.map((at) => clamp(at, 13, width - 13));
    });
    const rooms = spots.map(([x, y]) =>
      Math.min(23, ...taken.map(([u, v]) => Math.hypot(x - u, y - v))),
    );
    taken.push(spots[rooms.indexOf(Math.max(...rooms))]);
    return [place, taken.at(-1)];
  });
}

/** Draw the numbers that `placeNumbers` placed, each with a line that stops short of its source. */
export function drawNumbers(pen, marks, sources, chosen) {
  marks.forEach((mark, index) => {
    if (!mark) return;
    const [place, spot] = mark;
    line(pen, sources[index].color, 1.5, [place.map((at, k) => 0.9 * at + 0.1 * spot[k]), spot]);
  });
  marks.forEach((mark, index) => {
    if (mark) badge(pen, ...mark[1], index, sources[index].color, index === chosen);
  });
}

/** Call `move(x, y, event)` when a pointer is pressed or dragged, in shares of the canvas. */
export function onDrag(canvas, move) {
  const report = (event) => {
    const box = canvas.getBoundingClientRect();
    move((event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height, event);
  };
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    report(event);
  });
  canvas.addEventListener("pointermove", (event) => {
    if (canvas.hasPointerCapture(event.pointerId)) report(event);
  });
}

/** Call `move(right, up)` for the arrow keys, with steps five times as long under Shift. */
export function onArrows(canvas, move) {
  const steps = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
  canvas.addEventListener("keydown", (event) => {
    if (!steps[event.key]) return;
    event.preventDefault();
    move(...steps[event.key].map((step) => step * (event.shiftKey ? 5 : 1)));
  });
}
