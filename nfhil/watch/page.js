"use strict";
// Text from devices and files is only ever set as textContent.

const POLL_MS = 250;
const REPLAY_FRAMES = 150;
const SHADES = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const [BLUE, ORANGE, RED, GREY] = ["#0072b2", "#e69f00", "#ff3b1f", "#777"];

const byId = (id) => document.getElementById(id);
const radians = (degrees) => (degrees * Math.PI) / 180;
let wanted = null; // the reading to show; null follows the run
let isReplaying = false;
let shown = { count: 0, at: 0 };
let shownKey = "";

function surface(id) {
  const canvas = byId(id);
  const [width, height, density] = [canvas.clientWidth, canvas.clientHeight, devicePixelRatio];
  [canvas.width, canvas.height] = [width * density, height * density];
  const pen = canvas.getContext("2d");
  pen.scale(density, density);
  pen.font = "12px system-ui, sans-serif";
  return { pen, width, height };
}

function stroke(pen, points, colour, width = 1) {
  pen.beginPath();
  let isDown = false;
  for (const point of points) {
    if (point) pen[isDown ? "lineTo" : "moveTo"](...point);
    isDown = Boolean(point); // a gap lifts the pen
  }
  [pen.strokeStyle, pen.lineWidth] = [colour, width];
  pen.stroke();
}

function ticks(low, high) {
  const rough = (high - low) / 5;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => +((first + n) * step).toPrecision(6));
}

// Draws the axes, and gives the function from values to pixels.
function axes({ pen, width, height }, [left, right], [bottom, top], yTicks = ticks(bottom, top)) {
  const place = (x, y) => [
    42 + ((x - left) / (right - left)) * (width - 54),
    height - 22 - ((y - bottom) / (top - bottom)) * (height - 30),
  ];
  pen.fillStyle = GREY;
  pen.textAlign = "right";
  for (const y of yTicks) {
    stroke(pen, [place(left, y), place(right, y)], "#e4e4e4");
    pen.fillText(y, 37, place(left, y)[1] + 4);
  }
  pen.textAlign = "center";
  for (const x of ticks(left, right)) pen.fillText(x, place(x, bottom)[0], height - 6);
  return place;
}

function shade(percent) {
  const at = (percent / 100) * (SHADES.length - 1);
  const below = Math.min(Math.floor(at), SHADES.length - 2);
  return [...SHADES[below].map((value, n) => value + (SHADES[below + 1][n] - value) * (at - below)), 255];
}
const PALETTE = Array.from({ length: 101 }, (_, percent) => shade(percent));

function paintGain(view, room, origin, perMetre) {
  const image = new ImageData(Math.ceil(view.width), Math.ceil(view.height));
  const [rings, columns] = [room.shades.length, room.shades[0].length];
  for (let y = 0; y < image.height; y++) {
    for (let x = 0; x < image.width; x++) {
      const [across, ahead] = [(x - origin[0]) / perMetre, (origin[1] - y) / perMetre];
      const ring = Math.log(Math.hypot(across, ahead) / room.ranges[0]) / Math.log(room.ranges[1] / room.ranges[0]);
      const column = (Math.atan2(across, ahead) / radians(1) - room.angles[0]) / (room.angles[1] - room.angles[0]);
      if (ring >= 0 && ring <= 1 && column >= 0 && column <= 1) {
        const percent = room.shades[Math.round(ring * (rings - 1))][Math.round(column * (columns - 1))];
        image.data.set(PALETTE[percent], 4 * (y * image.width + x));
      }
    }
  }
  const sheet = new OffscreenCanvas(image.width, image.height);
  sheet.getContext("2d").putImageData(image, 0, 0);
  view.pen.drawImage(sheet, 0, 0);
}

function drawRoom({ room, estimate, trail, receiver }) {
  const view = surface("room");
  const { pen } = view;
  const far = room.ranges[1];
  const [left, right] = [Math.min(0, Math.sin(radians(room.angles[0]))), Math.max(0, Math.sin(radians(room.angles[1])))];
  const perMetre = Math.min((view.width - 70) / ((right - left) * far), (view.height - 24) / far);
  const origin = [view.width / 2 - ((left + right) / 2) * far * perMetre, view.height - 16];
  const place = (angle, range) => [
    origin[0] + perMetre * range * Math.sin(radians(angle)),
    origin[1] - perMetre * range * Math.cos(radians(angle)),
  ];
  const arc = (from, to, range) => Array.from({ length: 41 }, (_, n) => place(from + ((to - from) * n) / 40, range));
  const sector = ([from, to], [near, outer]) => [...arc(from, to, near), ...arc(to, from, outer), place(from, near)];
  const middle = (room.region[1][0] + room.region[1][1]) / 2; // stands in for a range that is not estimated
  paintGain(view, room, origin, perMetre);
  pen.setLineDash([5, 4]);
  stroke(pen, sector(...room.region), ORANGE);
  pen.setLineDash([]);
  pen.fillStyle = "#000";
  pen.fillRect(origin[0] - 12, origin[1], 24, 4);
  pen.fillStyle = GREY;
  for (const range of ticks(room.ranges[0], far)) {
    const [x, y] = place(room.angles[1], range);
    pen.fillText(`${range} m`, x + 5, y + 12);
  }
  stroke(pen, (trail ?? []).map(([angle, range]) => (angle === null ? null : place(angle, range ?? middle))), "#fff", 1.5);
  const ring = (centre, radius, colour) => {
    const turns = Array.from({ length: 25 }, (_, n) => (n * Math.PI) / 12);
    stroke(pen, turns.map((turn) => [centre[0] + radius * Math.cos(turn), centre[1] + radius * Math.sin(turn)]), colour, 2);
  };
  if (receiver) ring(place(receiver[0], receiver[2]), 9, "#fff");
  if (estimate) {
    const [angle, range] = [estimate.angle_deg, estimate.range_m ?? middle];
    const [wide, deep] = [2 * (estimate.angle_std_deg ?? 0), 2 * (estimate.range_std_m ?? 0)];
    const angles = [Math.max(angle - wide, -90), Math.min(angle + wide, 90)];
    stroke(pen, sector(angles, [Math.max(range - deep, 0), Math.min(range + deep, far)]), RED, 1.5);
    ring(place(angle, range), 3, RED);
  }
}

function drawCurve({ curve }) {
  const view = surface("curve");
  const top = Math.max(...curve.high) + 2;
  const bottom = Math.max(Math.min(...curve.low, top - 8) - 1, top - 50);
  const place = axes(view, [0, Math.max(curve.time_s.at(-1), curve.now_s, 0.001)], [bottom, top]);
  const both = (time, n) => [curve.low[n], curve.high[n]].map((level) => place(time, Math.max(level, bottom)));
  stroke(view.pen, curve.time_s.flatMap(both), BLUE, 1.2);
  stroke(view.pen, [place(curve.now_s, bottom), place(curve.now_s, top)], ORANGE, 1.5);
}

function drawPhases({ phases: { deg, columns }, stored }) {
  const view = surface("phases");
  const { pen } = view;
  if (stored) {
    document.getElementById("on-board").textContent = `Stored beam ${stored.beam}`;
    const place = axes(view, [stored.span[0] - 0.5, Math.max(stored.span[1], stored.span[0] + 4) + 0.5], [0, 1], []);
    stroke(pen, [place(stored.beam, 0), place(stored.beam, 1)], BLUE, 4);
    return;
  }
  if (columns === deg.length) {
    const place = axes(view, [-0.5, Math.max(deg.length - 0.5, 4.5)], [-190, 190], [-180, -90, 0, 90, 180]);
    pen.fillStyle = BLUE;
    deg.forEach((phase, element) => pen.fillRect(...place(element, phase).map((pixel) => pixel - 2), 4, 4));
    return;
  }
  const side = Math.min((view.width - 60) / columns, (view.height * columns) / deg.length);
  const colour = (phase) => `hsl(${phase + 210} 55% ${55 + 25 * Math.cos(radians(phase))}%)`;
  deg.forEach((phase, element) => {
    pen.fillStyle = colour(phase);
    pen.fillRect((element % columns) * side, Math.floor(element / columns) * side, side + 0.5, side + 0.5);
  });
  [-90, 0, 90, 180].forEach((phase, row) => {
    pen.fillStyle = colour(phase);
    pen.fillRect(columns * side + 10, 4 + 20 * row, 14, 14);
    pen.fillStyle = GREY;
    pen.fillText(phase, columns * side + 28, 15 + 20 * row);
  });
}

function describe(estimate) {
  if (!estimate) return "No estimate.";
  const figure = (value, deviation) => value.toFixed(2) + (deviation ? ` ± ${Math.max(deviation, 0.01).toFixed(2)}` : "");
  const parts = [`Azimuth ${figure(estimate.angle_deg, estimate.angle_std_deg)}°`];
  if (estimate.elevation_deg) parts.push(`elevation ${figure(estimate.elevation_deg, estimate.elevation_std_deg)}°`);
  parts.push(estimate.range_m ? `range ${figure(estimate.range_m, estimate.range_std_m)} m` : "range not estimated");
  return parts.join(", ");
}

function list(id, lines) {
  byId(id).replaceChildren(...lines.map((line) => Object.assign(document.createElement("li"), { textContent: line })));
}

function show(state) {
  shown = state;
  document.title = byId("name").textContent = [state.name, state.kind].filter(Boolean).join(": ") || "nfhil";
  byId("status").textContent = byId("status").className = state.status;
  byId("cause").textContent = state.cause ?? "";
  byId("progress").hidden = state.status !== "running";
  if (state.progress == null) byId("progress").removeAttribute("value");
  else byId("progress").value = state.progress;
  byId("slider").max = Math.max(state.count, 1);
  if (wanted === null || isReplaying) byId("slider").value = state.at;
  const [warnings, notices] = [state.warnings ?? [], state.notices ?? []];
  list("warnings", warnings);
  list("notices", warnings.length + notices.length ? [...notices].reverse() : ["None."]);
  if (!state.room) return;
  const counts = `${state.at.toLocaleString("en")} of ${state.count.toLocaleString("en")}`;
  byId("reading").textContent = `Reading ${counts}: ${state.stage}, ${state.power_db?.toFixed(1) ?? "no"} dB`;
  byId("estimate").textContent = describe(state.estimate);
  for (const draw of [drawRoom, drawCurve, drawPhases]) draw(state);
}

function setReplaying(isOn) {
  isReplaying = isOn;
  byId("play").textContent = isOn ? "Pause" : "Replay";
}

async function refresh() {
  if (isReplaying) wanted = (wanted ?? 0) + Math.ceil(shown.count / REPLAY_FRAMES);
  if (wanted !== null && wanted >= shown.count) {
    wanted = null;
    setReplaying(false);
  }
  const key = `${wanted} ${innerWidth}`;
  if (key !== shownKey || shown.status !== "done") {
    try {
      show(await (await fetch(wanted === null ? "state" : `state?at=${wanted}`)).json());
      shownKey = key;
    } catch (error) {
      if (!(error instanceof TypeError)) throw error;
      if (shown.status !== "done") byId("status").textContent = byId("status").className = "disconnected";
    }
  }
  setTimeout(refresh, wanted === null && shown.status !== "done" ? POLL_MS : 60);
}

byId("slider").addEventListener("input", (event) => {
  setReplaying(false);
  wanted = Number(event.target.value);
});
byId("play").addEventListener("click", () => setReplaying(!isReplaying));
refresh();
