"use strict";
// Text from the user's files goes only to textContent and to fillText, so it is never markup.
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const canvas = element("map"), pen = canvas.getContext("2d");
const slider = element("slider"), tip = element("tip");
const times = data.times, last = times.length - 1;
const PAIRED = "#111111", ALONE = "#888888", MARK = "#d62728";
const REACH = 12, MOST_LABELS = 300;

function floats(text) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Float32Array(bytes.buffer);
}

function unpack(layer) {
  const [x, y, speed, course, height, certainty] = layer.columns.map(floats);
  return { ...layer, x, y, speed, course, height, certainty, frames: floats(layer.frames), on: true };
}

const sources = data.sources.map(unpack);
const fused = { ...unpack(data.fused), name: "fused", colour: PAIRED };
const captionNumbers = floats(data.fused.captions);
const captionAt = (row) => data.captions[captionNumbers[row]];
const labels = { name: "labels", colour: PAIRED, on: true };
const view = { x: 0, y: 0, scale: 1, width: 0, height: 0 };
let frame = busiestFrame(), playing = null, pointer = null, dragged = null, pending = false;

const left = (x) => view.width / 2 + (x - view.x) * view.scale;
const down = (y) => view.height / 2 - (y - view.y) * view.scale;
const spot = (layer, row) => [left(layer.x[row]), down(layer.y[row])];

/** The last of the frames with the most local tracks behind them, which has most to show. */
function busiestFrame() {
  const counts = times.map(() => 0);
  fused.frames.forEach((own, row) => { counts[own] += captionAt(row).members.length; });
  return counts.lastIndexOf(Math.max(...counts));
}

/** The track's newest row by this frame, or -1 if it has not begun. */
function newest(layer, track) {
  let low = layer.edges[track], high = layer.edges[track + 1];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (layer.frames[middle] <= frame) low = middle + 1; else high = middle;
  }
  return low > layer.edges[track] ? low - 1 : -1;
}

/** What is on the map now. A source's track stays for as long as a fused track uses it. */
function liveTracks() {
  const live = [], used = sources.map(() => new Set());
  for (const layer of [fused, ...sources]) {
    const held = used[sources.indexOf(layer)];
    for (let track = 0; track < layer.ids.length; track++) {
      const row = newest(layer, track);
      if (row < 0 || !(layer.frames[row] === frame || held?.has(track))) continue;
      const caption = layer === fused ? captionAt(row) : null;
      for (const [source, own] of caption?.members ?? []) used[source].add(own);
      if (layer.on) live.push({ layer, track, row, caption, at: spot(layer, row) });
    }
  }
  return live;
}

function drawGrid() {
  const rough = 120 / view.scale, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const text = (metres) => step >= 1000 ? `${metres / 1000} km` : `${+metres.toFixed(3)} m`;
  pen.strokeStyle = "#e8e8e8";
  pen.fillStyle = "#777";
  pen.beginPath();
  [[view.x, view.width], [view.y, view.height]].forEach(([middle, size], axis) => {
    const centre = middle + data.middle[axis], first = Math.ceil((centre - size / 2 / view.scale) / step);
    for (let line = 0; line <= size / 120; line++) {
      const metres = (first + line) * step, at = (axis ? down : left)(metres - data.middle[axis]);
      pen.moveTo(...(axis ? [0, at] : [at, 0]));
      pen.lineTo(...(axis ? [view.width, at] : [at, view.height]));
      pen.fillText(text(metres), ...(axis ? [4, at - 3] : [at + 3, view.height - 26]));
    }
  });
  pen.stroke();
}

function drawTrails(layer) {
  const from = frame - Math.ceil(element("trail").value * last);
  pen.strokeStyle = layer.colour;
  for (let track = 0; track < layer.ids.length; track++) {
    let row = newest(layer, track);
    if (row < 0 || layer.frames[row] < from) continue;
    let [x, y] = spot(layer, row);
    pen.beginPath();
    pen.moveTo(x, y);
    for (row--; row >= layer.edges[track] && layer.frames[row] >= from; row--) {
      const nextX = left(layer.x[row]), nextY = down(layer.y[row]);
      // Steps too small to see are most of a long trail's cost.
      if (Math.abs(nextX - x) + Math.abs(nextY - y) > 2) pen.lineTo(x = nextX, y = nextY);
    }
    pen.stroke();
  }
}

function circle(at, radius, colour, filled) {
  pen.beginPath();
  pen.arc(...at, radius, 0, 2 * Math.PI);
  pen.fillStyle = pen.strokeStyle = colour;
  if (filled) pen.fill(); else pen.stroke();
}

function drawLabels(tracks) {
  const taken = [];
  pen.fillStyle = "#a01c1c";
  for (const { at: [x, y], caption, track } of tracks) {
    if (x < 0 || y < 0 || x > view.width || y > view.height) continue;
    const text = caption.label || `#${fused.ids[track]}`, end = x + pen.measureText(text).width + 8;
    if (taken.some((box) => x < box.end && box.x < end && Math.abs(box.y - y) < 12)) continue;
    pen.fillText(text, x + 8, y + 4);
    if (taken.push({ x, y, end }) >= MOST_LABELS) break;
  }
}

function describe({ layer, track, row, caption }) {
  if (!caption) return [`${layer.name}: ${layer.ids[track]}`];
  const lines = [`Fused track ${layer.ids[track]}`];
  for (const [source, own] of caption.members) {
    lines.push(`from ${sources[source].name}: ${sources[source].ids[own]}`);
  }
  lines.push(...caption.details.map(([key, value]) => `${key}: ${value}`));
  const course = Math.round(layer.course[row] + 360) % 360;
  lines.push(`${layer.speed[row].toFixed(1)} m/s, course ${course}°`);
  if (!isNaN(layer.height[row])) lines.push(`z: ${layer.height[row].toFixed(0)} m`);
  if (caption.members.length > 1 && !isNaN(layer.certainty[row])) {
    lines.push(`pairing probability: ${layer.certainty[row].toFixed(2)}`);
  }
  return lines;
}

function drawHover(live) {
  const distance = ({ at }) => Math.hypot(at[0] - pointer[0], at[1] - pointer[1]);
  const near = pointer && !dragged ? live.filter((each) => distance(each) < REACH) : [];
  const chosen = near.sort((a, b) => !a.caption - !b.caption || distance(a) - distance(b))[0];
  tip.hidden = !chosen;
  if (!chosen) return;
  circle(chosen.at, 9, MARK, false);
  for (const [source, own] of chosen.caption?.members ?? []) {
    const row = newest(sources[source], own);
    if (row < 0) continue;
    circle(spot(sources[source], row), 5, sources[source].colour, false);
    pen.beginPath();
    pen.moveTo(...chosen.at);
    pen.lineTo(...spot(sources[source], row));
    pen.stroke();
  }
  tip.textContent = describe(chosen).join("\n");
  const beside = (at, size, room) => Math.max(0, at + 16 + size > room ? at - 16 - size : at + 16);
  tip.style.left = `${beside(pointer[0], tip.offsetWidth, view.width)}px`;
  tip.style.top = `${beside(pointer[1], tip.offsetHeight, view.height)}px`;
}

function matches(live) {
  const wanted = element("find").value.trim().toLowerCase();
  if (!wanted) return [];
  return live.filter(({ layer, track, caption }) =>
    [`#${layer.ids[track]}`, ...(caption?.details ?? []).map((pair) => pair[1])]
      .some((text) => text.toLowerCase().includes(wanted)));
}

function draw() {
  pending = false;
  pen.clearRect(0, 0, view.width, view.height);
  pen.font = "11px system-ui, sans-serif";
  drawGrid();
  pen.globalAlpha = 0.55;
  [...sources, fused].filter((layer) => layer.on).forEach(drawTrails);
  pen.globalAlpha = 1;
  const live = liveTracks(), ours = live.filter((each) => each.caption);
  for (const each of live) if (!each.caption) circle(each.at, 2.5, each.layer.colour, true);
  pen.lineWidth = 1.5;
  for (const { at, caption } of ours) circle(at, 5, caption.members.length > 1 ? PAIRED : ALONE);
  if (labels.on) drawLabels(ours.sort((a, b) => !a.caption.label - !b.caption.label));
  for (const { at } of matches(live)) circle(at, 13, MARK, false);
  drawHover(live);
  pen.lineWidth = 1;
  slider.value = frame;
  const stamp = new Date(times[frame]).toISOString().replace("T", " ");
  const whole = last > 0 && (times[last] - times[0]) / last >= 999;
  element("clock").textContent = `${stamp.slice(0, whole ? 19 : 23)} UTC, ${ours.length} fused`;
}

function redraw() {
  if (!pending) requestAnimationFrame(draw);
  pending = true;
}

function resize() {
  view.width = canvas.clientWidth;
  view.height = canvas.clientHeight;
  canvas.width = view.width * devicePixelRatio;
  canvas.height = view.height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  redraw();
}

function fit() {
  const side = Math.max(Math.min(view.width, view.height), 1);
  Object.assign(view, { x: 0, y: 0, scale: side / (2 * data.half) });
  redraw();
}

// A long gap between two recordings plays as quickly as a few ordinary steps.
const gaps = times.slice(1).map((time, i) => time - times[i]);
const usualGap = [...gaps].sort((a, b) => a - b)[gaps.length >> 1] ?? 1000;

function play(on) {
  element("play").textContent = on ? "Pause" : "Play";
  if (on && frame === last) frame = 0;
  const run = playing = on ? { before: null, owed: 0 } : null;
  function advance(now) {
    if (playing !== run) return;
    run.owed += Math.min(now - (run.before ?? now), 500) * element("speed").value;
    run.before = now;
    while (frame < last && run.owed >= Math.min(gaps[frame], 5 * usualGap)) {
      run.owed -= Math.min(gaps[frame++], 5 * usualGap);
      redraw();
    }
    if (frame === last) play(false); else requestAnimationFrame(advance);
  }
  if (on) requestAnimationFrame(advance);
  redraw();
}

document.title = element("title").textContent = data.title;
element("summary").textContent = data.summary;
for (const layer of [...sources, fused, labels]) {
  const label = document.createElement("label"), box = document.createElement("input");
  Object.assign(box, { type: "checkbox", checked: true });
  box.style.accentColor = layer.colour;
  box.onchange = () => { layer.on = box.checked; redraw(); };
  label.append(box, ` ${layer.name}`);
  element("layers").append(label);
}
// The speed first chosen plays the whole recording in about a minute, or less.
const speeds = [0.2, 1, 3, 10, 30, 100, 300, 1000, 10000];
const usual = speeds.find((speed) => speed >= 1 && last * usualGap / speed < 45000) ?? 10000;
for (const speed of speeds) element("speed").add(new Option(`×${speed}`, speed, false, speed === usual));

slider.max = last;
slider.oninput = () => { frame = +slider.value; play(false); };
element("play").onclick = () => play(!playing);
element("fit").onclick = fit;
element("trail").onchange = element("find").oninput = redraw;
element("find").onkeydown = (event) => {
  const [found] = event.key === "Enter" ? matches(liveTracks()) : [];
  if (found) Object.assign(view, { x: found.layer.x[found.row], y: found.layer.y[found.row] });
  redraw();
};
canvas.onpointerdown = (event) => {
  pointer = dragged = [event.offsetX, event.offsetY];
  canvas.setPointerCapture(event.pointerId);
};
canvas.onpointerup = canvas.onpointercancel = () => { dragged = null; redraw(); };
canvas.onpointerleave = (event) => { if (event.pointerType === "mouse") pointer = null; redraw(); };
canvas.onpointermove = (event) => {
  pointer = [event.offsetX, event.offsetY];
  if (dragged) {
    view.x -= (pointer[0] - dragged[0]) / view.scale;
    view.y += (pointer[1] - dragged[1]) / view.scale;
    dragged = pointer;
  }
  redraw();
};
canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  const before = view.scale, turn = event.deltaY * (event.deltaMode ? 30 : 1);
  view.scale = Math.min(Math.max(before * Math.exp(-turn / 400), 10 / data.half), 1000);
  view.x += (event.offsetX - view.width / 2) * (1 / before - 1 / view.scale);
  view.y -= (event.offsetY - view.height / 2) * (1 / before - 1 / view.scale);
  redraw();
}, { passive: false });

resize();
fit();
draw();
new ResizeObserver(resize).observe(canvas);
