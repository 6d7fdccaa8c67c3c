// Maps of the data and of the fit at the sensors, seen from above.

import { clear, colorKey, colorOf, disc, largest, line, picture } from "./common.js";

const MAP_PIXELS = 56;
// The map reaches this far beyond the outermost sensor, in units of its radius.
const MAP_RADIUS = 1.06;

/** Invert a symmetric matrix that needs no pivoting, in place, by Gauss and Jordan's method. */
function invert(rows) {
  rows.forEach((pivot, k) => {
    const factor = 1 / pivot[k];
    pivot[k] = 1;
    for (let j = 0; j < rows.length; j++) pivot[j] *= factor;
    for (const row of rows) {
      if (row === pivot) continue;
      const share = row[k];
      row[k] = 0;
      for (let j = 0; j < rows.length; j++) row[j] -= share * pivot[j];
    }
  });
  return rows;
}

function multiply(rows, vector) {
  return rows.map((row) => {
    let sum = 0;
    for (let j = 0; j < row.length; j++) sum += row[j] * vector[j];
    return sum;
  });
}

/** Return a call that draws both maps of some traces at a sample, on the scale of that sample. */
export function drawScalp(canvases, key, traces) {
  const { places, site, paired, scale, unit } = traces;
  const sites = Array.from({ length: places.shape[0] }, (_, i) =>
    places.subarray(2 * i, 2 * i + 2),
  );
  // Kriging with a Matérn kernel passes smoothly through the sensors' values.
  const kernel = ([x, y]) =>
    Float64Array.from(sites, ([u, v]) => {
      const distance = 2 * Math.hypot(x - u, y - v);
      return (1 + distance) * Math.exp(-distance);
    });
  const between = sites.map(kernel);
  for (let i = 0; i < sites.length; i++) between[i][i] += 1e-4;
  const inverse = invert(between);
  const along = (index) => MAP_RADIUS * ((2 * index + 1) / MAP_PIXELS - 1);
  const toPixels = Array.from({ length: MAP_PIXELS ** 2 }, (_, pixel) =>
    kernel([along(pixel % MAP_PIXELS), -along(Math.floor(pixel / MAP_PIXELS))]),
  );
  const counts = sites.map((_, i) => site.filter((own) => own === i).length);

  /** Return each site's value, which for a pair of gradiometers is their root mean square. */
  function valuesAt(data, sample) {
    const means = new Float64Array(sites.length);
    site.forEach((own, channel) => {
      const value = scale[sample] * data[channel * scale.length + sample];
      means[own] += (paired ? value ** 2 : value) / counts[own];
    });
    return paired ? means.map(Math.sqrt) : means;
  }

  return (sample) => {
    const maps = [traces.data, traces.fitted].map((data) => valuesAt(data, sample));
    const range = { top: largest(maps[0]) || 1, signed: !paired };
    key.replaceChildren(colorKey(unit, range));
    maps.forEach((values, index) => {
      const { pen, width } = clear(canvases[index]);
      const [middle, radius] = [width / 2, 0.44 * width];
      const pixels = multiply(toPixels, multiply(inverse, values));
      const nose = [
        [-0.15, 0.98],
        [0, 1.12],
        [0.15, 0.98],
      ];
      line(
        pen,
        "#333",
        1.5,
        nose.map(([x, y]) => [middle + x * radius, middle - y * radius]),
      );
      disc(pen, middle, middle, radius, "white", "#333", 3);
      pen.save();
      pen.clip();
      const image = picture(MAP_PIXELS, (pixel) => colorOf(pixels[pixel], range));
      pen.drawImage(image, middle - radius, middle - radius, 2 * radius, 2 * radius);
      pen.restore();
      const reach = radius / MAP_RADIUS;
      for (const [x, y] of sites) disc(pen, middle + x * reach, middle - y * reach, 0.8, "#0008");
    });
  };
}
