// The state of the view, and the controls that change it.

import { drawBrain, drawHeadFit, findSurfaces } from "./brain.js";
import { drawCourses, drawTraces, sampleAt } from "./charts.js";
import {
  byId,
  clamp,
  colorKey,
  content,
  element,
  format,
  largest,
  onArrows,
  onDrag,
  transform,
  unpack,
  VIEWS,
} from "./common.js";
import { drawScalp } from "./scalp.js";
import { drawSlice, nameAt, nearestRow, placeInSlice } from "./slices.js";

// Playing all of the times takes so many ms.
const PLAY_DURATION = 8000;
const EMPTY_PAGE = { times: [], sources: [], traces: [], maps: [], shades: [], table: {} };
const sliceCanvases = [...document.querySelectorAll(".slice")];
const state = {
  sample: 0,
  chosen: -1,
  cursor: null,
  layers: [],
  turn: -1.2,
  tilt: 0.25,
  player: 0,
};
// What each panel has drawn that does not change with time, as calls that add what does.
const panels = { slices: [] };
let page;

/** Return a layer's value at each of its points. */
function valuesOf({ weights, courses }, sample) {
  const [nPoints, nAxes, nCourses] = weights.shape;
  const nTimes = courses.shape[1];
  return Float32Array.from({ length: nPoints }, (_, point) => {
    const parts = new Array(nAxes).fill(0);
    for (let axis = 0; axis < nAxes; axis++) {
      for (let k = 0; k < nCourses; k++) {
        const course = courses[k * nTimes + Math.min(sample, nTimes - 1)];
        parts[axis] += weights[(point * nAxes + axis) * nCourses + k] * course;
      }
    }
    return nAxes === 1 ? parts[0] : Math.hypot(...parts);
  });
}

function showTime() {
  const { sample, layers, cursor } = state;
  const time = `${Number((page.times[sample] ?? 0).toFixed(1))} ms`;
  Object.assign(byId("slider"), { value: sample, ariaValueText: time });
  byId("time").value = time;
  for (const show of [panels.traces, panels.courses, panels.scalp]) show?.(sample);
  document.querySelectorAll("td.now").forEach((cell, index) => {
    const { course } = page.sources[index];
    cell.textContent = course ? format(course[sample]) : "";
  });
  if (!page.brain) return;
  const values = layers.map((layer) => valuesOf(layer, sample));
  for (const show of panels.slices) show(values);
  panels.brain.show(values, state);
  const readings = layers.map((layer, k) => {
    const row = nearestRow(layer, cursor);
    if (row < 0) return "";
    const isNearlySure = layer.name.startsWith("Probability") && values[k][row] > 0.99;
    return `· ${layer.name}: ${isNearlySure ? "> 0.99" : format(values[k][row])}`;
  });
  byId("value").value = readings.join(" ").trim();
}

function prepareSlices() {
  if (!page.brain) return;
  const { toMni } = page.brain;
  const place = (toMni ? transform(toMni, ...state.cursor) : state.cursor).map(Math.round);
  const name = nameAt(page.brain, state.cursor);
  byId("place").value = `${name}, ${toMni ? "MNI" : "MRI frame"} (${place.join(", ")}) mm`;
  panels.slices = sliceCanvases.map((canvas, view) => drawSlice(canvas, view, page, state));
}

function prepareMap() {
  state.layers = page.maps[byId("map").selectedIndex]?.layers ?? [];
  const shades = page.shades.map(({ name, color }) => {
    const patch = element("i", { className: "plain" });
    patch.style.background = color;
    return element("span", { className: "key" }, patch, name);
  });
  byId("keys").replaceChildren(
    ...state.layers.map((layer) => colorKey(layer.name, layer)),
    ...shades,
  );
  prepareSlices();
}

function prepareCharts() {
  const traces = page.traces[byId("kind").selectedIndex];
  const hasTime = page.times.length > 1;
  const hasCourses = hasTime && page.sources.some((source) => source.course);
  byId("recorded").hidden = !traces || !(hasTime || traces.places);
  byId("traces").hidden = !hasTime;
  byId("estimated").hidden = !hasCourses;
  byId("scalp").hidden = !traces?.places;
  byId("unit").textContent = traces ? `(${traces.unit})` : "";
  panels.traces = traces && hasTime ? drawTraces(byId("traces"), page.times, traces) : null;
  panels.courses = hasCourses
    ? drawCourses(byId("courses"), page.times, page.sources, state.chosen)
    : null;
  if (traces?.places) {
    traces.showMaps ??= drawScalp(
      byId("scalp").querySelectorAll("canvas"),
      byId("scalp-key"),
      traces,
    );
  }
  panels.scalp = traces?.showMaps;
}

function prepareHeadFit() {
  if (page.head && byId("head").open) drawHeadFit(byId("head").querySelectorAll("canvas"), page);
}

/** Go to a source's place and peak. */
function choose(index) {
  const source = page.sources[index];
  state.chosen = index;
  if (source) {
    state.sample = source.peak;
    if (source.pos) state.cursor = [...source.pos];
    if ("traces" in source) byId("kind").selectedIndex = source.traces;
  }
  byId("sources")
    .querySelectorAll("tbody tr")
    .forEach((row, own) => {
      row.ariaCurrent = String(own === index);
    });
  play(false);
  prepareCharts();
  prepareMap();
  showTime();
}

function fillTable() {
  const { Source: _, ...columns } = page.table;
  const now = page.times.length > 1 ? [`Now (${page.unit})`] : [];
  const headings = ["Source", ...now, ...Object.keys(columns)];
  const rows = page.sources.map(({ name, color }, index) => {
    const number = element("b", {}, index + 1);
    number.style.borderColor = color;
    return element(
      "tr",
      { onclick: () => choose(index) },
      element("td", {}, element("button", { type: "button" }, number, name)),
      ...now.map(() => element("td", { className: "now" })),
      ...Object.values(columns).map((cells) => element("td", {}, cells[index])),
    );
  });
  const head = element("tr", {}, ...headings.map((text) => element("th", { scope: "col" }, text)));
  byId("sources").replaceChildren(element("thead", {}, head), element("tbody", {}, ...rows));
  byId("sources").hidden = !rows.length;
}

/** Fill a menu, and keep what the reader chose in it if the new page has that too. */
function fillMenu(menu, items) {
  const isChosen = (name) => name === menu.dataset.chosen;
  menu.replaceChildren(...items.map(({ name }) => new Option(name, name, false, isChosen(name))));
}

/** Return the strongest deep source, or else the strongest of all. */
function mainSource() {
  const anyDeep = page.sources.some((source) => source.deep);
  const sizes = page.sources.map((s) => (s.deep === anyDeep ? largest(s.course ?? []) : -1));
  // A group's structures come likeliest first, and the first has the first traces.
  const likeliest = page.sources.findIndex((source) => source.traces === 0);
  return likeliest >= 0 ? likeliest : sizes.indexOf(Math.max(...sizes));
}

async function openPage(index) {
  play(false);
  byId("page").selectedIndex = index;
  const unpacked = await unpack(content.pages[index]);
  if (byId("page").selectedIndex !== index) return; // the reader has stepped on
  page = { ...EMPTY_PAGE, ...unpacked };
  byId("title").textContent = page.title;
  byId("summary").textContent = [page.brain?.note, page.summary].filter(Boolean).join("\n");
  byId("quantity").textContent = `${page.quantity} (${page.unit})`;
  byId("gaps").textContent = page.head?.note ?? "";
  byId("slider").max = Math.max(page.times.length - 1, 0);
  byId("clock").hidden = page.times.length < 2;
  byId("space").hidden = byId("hint").hidden = !page.brain;
  byId("head").hidden = !page.head;
  fillMenu(byId("map"), page.maps);
  fillMenu(byId("kind"), page.traces);
  fillTable();
  if (page.brain) {
    page.box = findSurfaces(page.brain);
    state.cursor = page.box.middle;
    panels.brain = drawBrain(byId("brain"), page, state);
  }
  const sizes = page.traces[0]?.scale ?? [0];
  state.sample = sizes.indexOf(Math.max(...sizes));
  choose(mainSource());
  prepareHeadFit();
  document.body.dataset.page = index;
}

function play(start) {
  cancelAnimationFrame(state.player);
  state.player = 0;
  byId("play").textContent = start ? "Pause" : "Play";
  if (!start) return;
  const [first, began, count] = [state.sample, performance.now(), page.times.length];
  const step = () => {
    setSample(Math.floor(first + ((performance.now() - began) / PLAY_DURATION) * count) % count);
    state.player = requestAnimationFrame(step);
  };
  step();
}

function setSample(sample) {
  if (sample === state.sample) return;
  state.sample = sample;
  showTime();
}

function setCursor(place) {
  const { middle, span } = page.box;
  state.cursor = place.map((at, axis) =>
    clamp(at, middle[axis] - span / 2, middle[axis] + span / 2),
  );
  prepareSlices();
  showTime();
}

function turnBrain(right, up) {
  state.turn -= right;
  state.tilt = clamp(state.tilt - up, -Math.PI / 2, Math.PI / 2);
  panels.brain = drawBrain(byId("brain"), page, state);
  showTime();
}

function connectControls() {
  const seek = (sample) => {
    play(false);
    setSample(sample);
  };
  const step = (by) =>
    openPage((byId("page").selectedIndex + by + content.pages.length) % content.pages.length);
  byId("slider").oninput = () => seek(byId("slider").valueAsNumber);
  byId("play").onclick = () => play(!state.player);
  byId("page").onchange = () => step(0);
  byId("previous").onclick = () => step(-1);
  byId("next").onclick = () => step(1);
  byId("head").ontoggle = () => page && prepareHeadFit();
  for (const [id, prepare] of Object.entries({ map: prepareMap, kind: prepareCharts })) {
    byId(id).onchange = () => {
      byId(id).dataset.chosen = byId(id).value;
      prepare();
      showTime();
    };
  }
  for (const chart of [byId("traces"), byId("courses")]) {
    onDrag(chart, (x) => seek(sampleAt(chart, page.times, x)));
  }
  sliceCanvases.forEach((canvas, view) => {
    onDrag(canvas, (x, y) => setCursor(placeInSlice(view, page.box, state.cursor, x, y)));
    onArrows(canvas, (right, up) => {
      const [, horizontal, vertical] = VIEWS[view];
      setCursor(
        state.cursor.map((at, k) => at + (k === horizontal) * right + (k === vertical) * up),
      );
    });
  });
  let last;
  onDrag(byId("brain"), (x, y, event) => {
    if (event.type === "pointermove") turnBrain(3 * (x - last[0]), 3 * (last[1] - y));
    else if (panels.brain.sourceAt(x, y) >= 0) choose(panels.brain.sourceAt(x, y));
    last = [x, y];
  });
  onArrows(byId("brain"), (right, up) => turnBrain(0.15 * right, 0.15 * up));
}

/** Draw again at a new width, and give the frame of a report or notebook the page's height. */
function followSize() {
  let width = document.body.clientWidth;
  new ResizeObserver(() => {
    if (width !== document.body.clientWidth) {
      width = document.body.clientWidth;
      prepareCharts();
      prepareHeadFit();
      showTime();
    }
    requestAnimationFrame(() => {
      if (frameElement && width) frameElement.style.height = `${document.body.offsetHeight + 2}px`;
    });
  }).observe(document.body);
}

const isStudy = content.pages.length > 1;
byId("waiting").hidden = true;
document.querySelector("main").hidden = false;
byId("steps").hidden = !isStudy;
byId("title").hidden = byId("head").open = isStudy;
byId("page").append(...content.pages.map(({ title }) => new Option(title)));
await openPage(0);
connectControls();
followSize();
