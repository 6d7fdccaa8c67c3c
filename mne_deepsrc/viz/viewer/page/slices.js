// Slices of the anatomy through the cursor, with a map on them.

import {
  clear,
  colorOf,
  drawNumbers,
  ENDS,
  line,
  picture,
  placeNumbers,
  pointAt,
  THRESHOLD,
  transform,
  VIEWS,
  write,
} from "./common.js";

const SLICE_PIXELS = 240;
// A source is marked in a slice within this distance (mm), about the radius of a division.
const NEAR = 7;

/** Return the label at a point in mm; 0 outside the volume. */
function labelAt({ values, toVoxel }, point) {
  const [i, j, k] = transform(toVoxel, ...point).map(Math.round);
  const [ni, nj, nk] = values.shape;
  const inside = i >= 0 && j >= 0 && k >= 0 && i < ni && j < nj && k < nk;
  return inside ? values[(i * nj + j) * nk + k] : 0;
}

/** Name a place, and the gray matter beside it if it lies in none, as a source's centre may. */
export function nameAt({ labels, names, gray }, place) {
  const label = labelAt(labels, place);
  const name = names[label] || "Unlabelled";
  const steps = gray[label] ? [] : [1, -1, 2, -2, 3, -3];
  const around = steps.flatMap((step) =>
    place.map((at, axis) => labelAt(labels, place.with(axis, at + step))),
  );
  const beside = around.find((other) => gray[other]);
  return beside ? `${name}, beside the ${names[beside].toLowerCase()}` : name;
}

/** Return an image's value at a point in mm, interpolated between eight voxels. */
function grayAt({ values, toVoxel }, point) {
  const [x, y, z] = transform(toVoxel, point[0], point[1], point[2]);
  const [ni, nj, nk] = values.shape;
  if (x < 0 || y < 0 || z < 0 || x >= ni - 1 || y >= nj - 1 || z >= nk - 1) return 0;
  const first = (Math.floor(x) * nj + Math.floor(y)) * nk + Math.floor(z);
  const mix = (a, b, at) => a + (b - a) * (at % 1);
  const edge = (start) => mix(values[start], values[start + 1], z);
  const face = (start) => mix(edge(start), edge(start + nk), y);
  return mix(face(first), face(first + nj * nk), x);
}

/** Return the row of the nearest point whose ball holds a place, or -1. */
export function nearestRow({ positions, radius }, place) {
  let [best, least] = [-1, radius];
  for (let row = 0; row < positions.shape[0]; row++) {
    const [x, y, z] = pointAt(positions, row);
    const distance = Math.hypot(x - place[0], y - place[1], z - place[2]);
    if (distance <= least) [best, least] = [row, distance];
  }
  return best;
}

/** Return the place in mm that lies at shares `x` and `y` of a slice, from its top left. */
export function placeInSlice(view, { middle, span }, cursor, x, y) {
  const [, right, up] = VIEWS[view];
  const place = [cursor[0], cursor[1], cursor[2]];
  place[right] = middle[right] + (x - 0.5) * span;
  place[up] = middle[up] + (0.5 - y) * span;
  return place;
}

/** Return what `nearestRow` gives for every pixel of a slice. */
function rowsInSlice({ positions, radius }, depthOf, toShares, span) {
  const rows = new Int32Array(SLICE_PIXELS ** 2).fill(-1);
  const reach = (radius / span) * SLICE_PIXELS;
  const least = new Float32Array(rows.length).fill(reach);
  for (let row = 0; row < positions.shape[0]; row++) {
    const point = pointAt(positions, row);
    const depth = (depthOf(point) / span) * SLICE_PIXELS;
    if (depth > reach) continue;
    const [x, y] = toShares(point).map((share) => share * SLICE_PIXELS - 0.5);
    const last = (at) => Math.min(at + reach, SLICE_PIXELS - 1);
    for (let j = Math.max(Math.ceil(y - reach), 0); j <= last(y); j++) {
      for (let i = Math.max(Math.ceil(x - reach), 0); i <= last(x); i++) {
        const [pixel, distance] = [j * SLICE_PIXELS + i, Math.hypot(i - x, j - y, depth)];
        if (distance < least[pixel]) [least[pixel], rows[pixel]] = [distance, row];
      }
    }
  }
  return rows;
}

/** Draw a slice's anatomy once, and return a call that shows the layers' values on it. */
export function drawSlice(canvas, view, page, { cursor, layers, chosen }) {
  const { brain, box } = page;
  const [across, right, up] = VIEWS[view];
  const depthOf = (point) => Math.abs(point[across] - cursor[across]);
  const toShares = (point) => [
    0.5 + (point[right] - box.middle[right]) / box.span,
    0.5 - (point[up] - box.middle[up]) / box.span,
  ];
  const anatomy = picture(SLICE_PIXELS, (pixel) => {
    const x = ((pixel % SLICE_PIXELS) + 0.5) / SLICE_PIXELS;
    const y = (Math.floor(pixel / SLICE_PIXELS) + 0.5) / SLICE_PIXELS;
    const place = placeInSlice(view, box, cursor, x, y);
    const label = brain.image ? 0 : labelAt(brain.labels, place);
    const gray = brain.image ? grayAt(brain.image, place) : label && 90 + ((label * 37) % 90);
    return [gray, gray, gray];
  });
  for (const shade of page.shades) {
    const rows = rowsInSlice(shade, depthOf, toShares, box.span);
    const color = [1, 3, 5].map((start) =>
      Number.parseInt(shade.color.slice(start, start + 2), 16),
    );
    const isEdge = (pixel) => [-1, 1, -SLICE_PIXELS, SLICE_PIXELS].some((d) => rows[pixel + d] < 0);
    const paint = (pixel) => rows[pixel] >= 0 && [...color, isEdge(pixel) ? 255 : 110];
    anatomy.getContext("2d").drawImage(picture(SLICE_PIXELS, paint), 0, 0);
  }
  const rows = layers.map((layer) => rowsInSlice(layer, depthOf, toShares, box.span));
  const covered = rows.map((own) => {
    const pixels = [];
    for (let pixel = 0; pixel < own.length; pixel++) if (own[pixel] >= 0) pixels.push(pixel);
    return pixels;
  });
  const brush = anatomy.getContext("2d");
  const bare = brush.getImageData(0, 0, SLICE_PIXELS, SLICE_PIXELS).data;

  return (values) => {
    const image = new ImageData(bare.slice(), SLICE_PIXELS);
    layers.forEach((layer, k) => {
      for (const pixel of covered[k]) {
        const value = values[k][rows[k][pixel]];
        if (Math.abs(value) > THRESHOLD * layer.top)
          image.data.set(colorOf(value, layer), 4 * pixel);
      }
    });
    brush.putImageData(image, 0, 0);
    const { pen, width } = clear(canvas);
    pen.drawImage(anatomy, 0, 0, width, width);
    const [x, y] = toShares(cursor).map((share) => share * width);
    for (const [dx, dy] of [
      [1, 0],
      [-1, 0],
      [0, 1],
      [0, -1],
    ]) {
      line(
        pen,
        "#fff9",
        1,
        [8, width].map((far) => [x + dx * far, y + dy * far]),
      );
    }
    const places = page.sources.map(({ pos }) =>
      pos && depthOf(pos) <= NEAR ? toShares(pos).map((share) => share * width) : null,
    );
    drawNumbers(pen, placeNumbers(places, width), page.sources, chosen);
    write(pen, ENDS[right][0], 10, 12, "white");
    write(pen, ENDS[right][1], width - 10, 12, "white");
  };
}
