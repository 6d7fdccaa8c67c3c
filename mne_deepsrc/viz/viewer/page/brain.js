// A see-through brain that can be turned, and the sensors around it. Neither needs WebGL.

import {
  clear,
  colorOf,
  disc,
  dot,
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

const BRAIN_PIXELS = 260;
const HEAD_VIEWS = [
  { name: "From the right", turn: Math.PI / 2, tilt: 0 },
  { name: "From behind", turn: 0, tilt: 0 },
  { name: "From above", turn: 0, tilt: Math.PI / 2 },
];

/** Return the voxels (mm) on the surface of the brain and of its deep structures, and their box. */
export function findSurfaces({ labels: { values, toMri }, deep }) {
  const [ni, nj, nk] = values.shape;
  const steps = [1, -1, nk, -nk, nj * nk, -nj * nk];
  const [outer, inner] = [[], []];
  for (let index = 0; index < values.length; index++) {
    const label = values[index];
    if (!label) continue;
    const [i, j, k] = [Math.floor(index / (nj * nk)), Math.floor(index / nk) % nj, index % nk];
    let isOuter = !(i && j && k) || i === ni - 1 || j === nj - 1 || k === nk - 1;
    let isInner = false;
    for (const step of steps) {
      isOuter ||= values[index + step] === 0;
      isInner ||= values[index + step] !== label;
    }
    if (isOuter) outer.push(...transform(toMri, i, j, k));
    if (isInner && deep[label]) inner.push(...transform(toMri, i, j, k));
  }
  const [low, high] = [Math.min, Math.max].map((pick) =>
    [0, 1, 2].map((axis) =>
      outer.reduce((end, v, i) => (i % 3 === axis ? pick(end, v) : end), outer[axis]),
    ),
  );
  return {
    outer,
    inner,
    voxel: Math.max(...[0, 1, 2].map((k) => Math.hypot(toMri[k], toMri[4 + k], toMri[8 + k]))),
    middle: low.map((end, axis) => (end + high[axis]) / 2),
    span: 1.08 * Math.max(...high.map((end, axis) => end - low[axis])),
  };
}

/** Return a call from a point to its shares of the picture, from the top left, and its nearness. */
function makeCamera({ turn, tilt }, middle, span) {
  const [c, s] = [Math.cos(turn), Math.sin(turn)];
  const right = [c, s, 0];
  const up = [-s * Math.sin(tilt), c * Math.sin(tilt), Math.cos(tilt)];
  const toward = [s * Math.cos(tilt), -c * Math.cos(tilt), Math.sin(tilt)];
  return (x, y, z) => {
    const arm = [(x - middle[0]) / span, (y - middle[1]) / span, (z - middle[2]) / span];
    return [0.5 + dot(arm, right), 0.5 - dot(arm, up), dot(arm, toward)];
  };
}

/** Return the mean of each covered pixel and its covered neighbours. */
function smooth(depths) {
  return depths.map((depth, pixel) => {
    if (!depth) return 0;
    let [sum, count] = [0, 0];
    for (let row = pixel - BRAIN_PIXELS; row <= pixel + BRAIN_PIXELS; row += BRAIN_PIXELS) {
      for (let other = row - 1; other <= row + 1; other++) {
        if (depths[other]) [sum, count] = [sum + depths[other], count + 1];
      }
    }
    return sum / count;
  });
}

/** Return a picture of the nearest of some voxels, darker where their surface turns away. */
function shadeSurface(points, camera, voxelShare, color, opacity) {
  let depths = new Float32Array(BRAIN_PIXELS ** 2);
  const side = Math.ceil(1.3 * voxelShare * BRAIN_PIXELS);
  for (let start = 0; start < points.length; start += 3) {
    const [x, y, nearness] = camera(points[start], points[start + 1], points[start + 2]);
    const left = Math.round(x * BRAIN_PIXELS - side / 2);
    const top = Math.round(y * BRAIN_PIXELS - side / 2);
    const depth = (nearness + 2) * BRAIN_PIXELS;
    for (let j = top; j < top + side; j++) {
      for (let i = Math.max(left, 0); i < Math.min(left + side, BRAIN_PIXELS); i++) {
        if (depth > depths[j * BRAIN_PIXELS + i]) depths[j * BRAIN_PIXELS + i] = depth;
      }
    }
  }
  for (let pass = 0; pass < Math.min(side, 4); pass++) depths = smooth(depths);
  return picture(BRAIN_PIXELS, (pixel) => {
    if (!depths[pixel]) return null;
    const slope = (step) => ((depths[pixel + step] ?? 0) - (depths[pixel - step] ?? 0)) / 2;
    const facing = 1 / Math.hypot(1, slope(1), slope(BRAIN_PIXELS));
    return [...color, 255 * opacity * (1.12 - facing)];
  });
}

function drawGlass(box, camera, span) {
  const glass = shadeSurface(box.outer, camera, box.voxel / span, [70, 70, 70], 0.5);
  const deep = shadeSurface(box.inner, camera, box.voxel / span, [30, 50, 90], 0.75);
  glass.getContext("2d").drawImage(deep, 0, 0);
  return glass;
}

/** Draw the brain from some angles once, and return calls to show a map and to find a source. */
export function drawBrain(canvas, page, angles) {
  const { box, sources } = page;
  const span = 1.08 * box.span;
  const camera = makeCamera(angles, box.middle, span);
  const glass = drawGlass(box, camera, span);
  let marks = [];

  function show(values, { layers, chosen, cursor }) {
    const { pen, width } = clear(canvas);
    const toCanvas = (point) => camera(...point).map((share) => share * width);
    const ball = ({ positions, radius }, row, color) => {
      const [x, y] = toCanvas(pointAt(positions, row));
      disc(pen, x, y, (0.8 * radius * width) / span, color);
    };
    pen.drawImage(glass, 0, 0, width, width);
    for (const shade of page.shades) {
      for (let row = 0; row < shade.positions.shape[0]; row++) ball(shade, row, `${shade.color}40`);
    }
    layers.forEach((layer, k) => {
      const size = (row) => Math.abs(values[k][row]);
      const rows = [...values[k].keys()].filter((row) => size(row) > THRESHOLD * layer.top);
      rows.sort((a, b) => size(a) - size(b));
      for (const row of rows) ball(layer, row, `rgb(${colorOf(values[k][row], layer)})`);
    });
    const [x, y] = toCanvas(cursor);
    line(pen, "black", 1, [
      [x - 6, y],
      [x + 6, y],
    ]);
    line(pen, "black", 1, [
      [x, y - 6],
      [x, y + 6],
    ]);
    marks = placeNumbers(
      sources.map(({ pos }) => pos && toCanvas(pos)),
      width,
    );
    drawNumbers(pen, marks, sources, chosen);
    // A small cross of the axes names the sides of the head.
    ENDS.forEach((names, axis) => {
      const [u, v] = camera(...box.middle.map((at, k) => at + (k === axis) * span));
      const at = (far) => [26 + far * (u - 0.5), width - 26 + far * (v - 0.5)];
      if (Math.hypot(u - 0.5, v - 0.5) < 0.35) return;
      line(pen, "#888", 1, [at(0), at(13)]);
      write(pen, names[1], ...at(20));
    });
  }

  /** Return the source whose place or number is under shares of the canvas, or -1. */
  function sourceAt(x, y) {
    const width = canvas.clientWidth;
    const gaps = marks.map((mark) =>
      Math.min(...(mark ?? []).map(([u, v]) => Math.hypot(u - x * width, v - y * width))),
    );
    return Math.min(...gaps) < 16 ? gaps.indexOf(Math.min(...gaps)) : -1;
  }

  return { show, sourceAt };
}

/** Draw the sensors, the scalp's outline and the axes of the head frame around the brain. */
export function drawHeadFit(canvases, { box, head }) {
  const rowsOf = (points) =>
    Array.from({ length: points.shape[0] }, (_, row) => pointAt(points, row));
  const all = [head.axes, ...Object.values(head.sensors)].flatMap(rowsOf);
  const reach = (point) => Math.max(...point.map((at, axis) => Math.abs(at - box.middle[axis])));
  const span = 2.35 * Math.max(...all.map(reach));
  HEAD_VIEWS.forEach((angles, view) => {
    const { pen, width } = clear(canvases[view]);
    const camera = makeCamera(angles, box.middle, span);
    const flat = (points) => rowsOf(points).map((p) => camera(...p).map((share) => share * width));
    pen.drawImage(drawGlass(box, camera, span), 0, 0, width, width);
    if (head.outlines) {
      const outline = flat(head.outlines[view]);
      line(pen, "#333", 1.5, [...outline, outline[0]]);
    }
    const [leftEar, rightEar, origin, nasion] = flat(head.axes);
    line(pen, "#009e73", 2, [leftEar, rightEar]);
    line(pen, "#009e73", 2, [origin, nasion]);
    const size = Math.max(width / 110, 1.5);
    // Sensors behind the head are pale.
    for (const [x, y, near] of head.sensors.meg ? flat(head.sensors.meg) : []) {
      pen.fillStyle = near > 0 ? "#0072b2" : "#0072b240";
      pen.fillRect(x - size, y - size, 2 * size, 2 * size);
    }
    for (const [x, y, near] of head.sensors.eeg ? flat(head.sensors.eeg) : []) {
      disc(pen, x, y, size, near > 0 ? "#d55e00" : "#d55e0040");
    }
    write(pen, angles.name, width / 2, 8);
    write(pen, ENDS[VIEWS[view][1]][0], 0.15 * width, width - 8);
    write(pen, ENDS[VIEWS[view][1]][1], 0.85 * width, width - 8);
  });
}
