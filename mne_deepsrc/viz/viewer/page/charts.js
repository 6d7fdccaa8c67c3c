// Curves over time: the traces of sensors or people, and the courses of the sources.

import { badge, clamp, clear, element, format, largest, line, write } from "./common.js";

const MARGIN = { left: 46, right: 12, top: 11, bottom: 20 };
// The sources' colours repeat after so many, and their lines are then dashed.
const N_COLORS = 7;

/** Return round numbers, about `count` of them, from `low` to `high`. */
function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step - 1e-4);
  const length = Math.floor(high / step + 1e-4) - first + 1;
  return Array.from({ length }, (_, i) => (first + i) * step);
}

/** Draw curves once, and return a call that shows them with a line at some sample. */
function drawChart(canvas, times, curves) {
  const { pen, width, height } = clear(canvas);
  const [start, end] = [times[0], times.at(-1)];
  const all = curves.flatMap((curve) => [Math.min(...curve.values), Math.max(...curve.values)]);
  const room = 0.15 * (largest(all) || 1);
  const [low, high] = [Math.min(0, ...all) - room, Math.max(0, ...all) + room];
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = (time) => MARGIN.left + ((time - start) / (end - start)) * (right - MARGIN.left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);
  for (const value of ticks(low, high, 5)) {
    line(pen, value ? "#eee" : "#bbb", 1, [
      [MARGIN.left, y(value)],
      [right, y(value)],
    ]);
    write(pen, format(value), MARGIN.left - 6, y(value), "#333", "right");
  }
  write(pen, "ms", 0, height - 8, "#333", "left");
  for (const time of ticks(start, end, width / 70)) write(pen, format(time), x(time), height - 8);
  for (const { values, color, thickness, dashed } of curves) {
    pen.setLineDash(dashed ? [6, 3] : []);
    line(
      pen,
      color,
      thickness,
      Array.from(values, (value, i) => [x(times[i]), y(value)]),
    );
  }
  pen.setLineDash([]);
  for (const { values, peak, index, color, chosen } of curves.filter((curve) => "peak" in curve)) {
    badge(pen, x(times[peak]), y(values[peak]), index, color, chosen);
  }
  const still = element("canvas", { width: canvas.width || 1, height: canvas.height || 1 });
  if (width) still.getContext("2d").drawImage(canvas, 0, 0);
  return (sample) => {
    pen.clearRect(0, 0, width, height);
    line(pen, "#d55e00", 1.5, [
      [x(times[sample]), 0],
      [x(times[sample]), bottom],
    ]);
    pen.drawImage(still, 0, 0, width, height);
  };
}

export function drawTraces(canvas, times, { data, scale }) {
  const count = data.shape[0];
  const curves = Array.from({ length: count }, (_, row) => ({
    values: scale.map((size, sample) => size * data[row * times.length + sample]),
    color: `rgb(0 0 0 / ${clamp(3 / Math.sqrt(count), 0.2, 0.7)})`,
    thickness: 0.8,
  }));
  return drawChart(canvas, times, curves);
}

export function drawCourses(canvas, times, sources, chosen) {
  const curves = sources.map(({ course, color, peak }, index) => ({
    values: course,
    color,
    peak,
    index,
    chosen: index === chosen,
    thickness: index === chosen ? 3 : 1.5,
    dashed: index >= N_COLORS,
  }));
  const drawn = curves.filter((curve) => curve.values).sort((a, b) => a.chosen - b.chosen);
  return drawChart(canvas, times, drawn);
}

/** Return the sample that is nearest to a share of a chart's width. */
export function sampleAt(canvas, times, share) {
  const width = canvas.clientWidth;
  const along = (share * width - MARGIN.left) / (width - MARGIN.left - MARGIN.right);
  const gaps = times.map((time) => Math.abs(time - times[0] - along * (times.at(-1) - times[0])));
  return gaps.indexOf(Math.min(...gaps));
}
