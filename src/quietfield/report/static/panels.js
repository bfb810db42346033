// What the viewer's panels share: unpacking data, writing numbers, and SVG marks over a canvas.
"use strict";

const unpack = (text, Kind) => new Kind(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const unpackPlaces = (text) => Float32Array.from(unpack(text, Int16Array), (value) => value / 50);
const minus = (value) => String(value).replaceAll("-", "−");
const significant = (value) => minus(+value.toPrecision(3));
const rounded = (value) => minus(Math.round(value) + 0);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const pathOf = (points) => `M${points.map((point) => point.map((value) => value.toFixed(1))).join("L")}`;
const newCanvas = (width, height) => Object.assign(document.createElement("canvas"), { width, height });

function label(text, x, y, fill = "#000", anchor = "middle", halo = false) {
  const place = { x, y: y + 2.6, "text-anchor": anchor, "font-weight": halo ? "bold" : "normal" };
  const edge = halo ? [element("text", { ...place, stroke: "#000", "stroke-width": 1, "stroke-linejoin": "round" }, text)] : [];
  return element("g", {}, ...edge, element("text", { ...place, fill }, text));
}

/** Puts a canvas under an SVG panel, where it covers `box` in the panel's own units. */
function underlay(svg, canvas, box) {
  const view = svg.viewBox.baseVal;
  const panel = Object.assign(document.createElement("div"), { className: "panel layered" });
  panel.style.cssText = svg.style.cssText;
  svg.removeAttribute("class");
  svg.replaceWith(panel);
  panel.append(canvas, svg);
  canvas.dataset.box = JSON.stringify(box);
  Object.assign(canvas.style, {
    left: `${(100 * (box.x - view.x)) / view.width}%`,
    top: `${(100 * (box.y - view.y)) / view.height}%`,
    width: `${(100 * box.width) / view.width}%`,
    height: `${(100 * box.height) / view.height}%`,
  });
}

/** Where a pointer event lies, in a panel's own units. */
function pointerIn(svg, event) {
  const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  return [x, y];
}

/** Calls `move(right, up, event)` with steps of −1, 0 or 1 when an arrow key is pressed in a panel. */
function onArrows(svg, move) {
  svg.setAttribute("tabindex", 0);
  svg.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (!step) return;
    event.preventDefault();
    move(...step, event);
  });
}

/** The source map: its values at the current time, their colours, and its colour bar. */
function makeMap({ map, times }, state) {
  const points = unpackPlaces(map.points);
  const stored = unpack(map.values, Int8Array);
  const count = points.length / 3;
  const layer = () => (map.when === null ? state.contrast * times.length + state.frame : 0);
  const largest = () => map.largest[layer()];
  const valueAt = (point) => (stored[layer() * count + point] * largest()) / 127;

  /** The values at which the colours begin and end. */
  function range() {
    const high = state.rescale && largest() > map.floor ? largest() : map.high;
    return [Math.max((state.low * high) / map.high, map.floor), high];
  }

  /** Mixes a value's colour into `rgb`. On a slice, the anatomy shows through. */
  function tint(rgb, value, [low, high], isOpaque) {
    const height = Math.min((Math.abs(value) - low) / (high - low), 1);
    if (!(height > 0)) return rgb;
    const ramp = value > 0 ? map.colors.rise : map.colors.fall;
    const part = height < 0.5 ? 0 : 1;
    const cover = isOpaque ? 1 : Math.min(0.55 + height, 0.85);
    for (let c = 0; c < 3; c++) {
      const own = ramp[part][c] + (2 * height - part) * (ramp[part + 1][c] - ramp[part][c]);
      rgb[c] += cover * (own - rgb[c]);
    }
    return rgb;
  }

  function drawScale(svg, when) {
    const [low, high] = range();
    let ticks = map.signs[0] ? [-high, -low] : [low, high];
    if (map.signs.every(Boolean)) ticks = [-high, ...(low > 0.2 * high && low < 0.7 * high ? [-low, low] : [0]), high];
    const [strip, image] = [newCanvas(256, 1), new ImageData(256, 1)];
    for (let i = 0; i < 256; i++) {
      const value = ticks[0] + ((i + 0.5) / 256) * (ticks.at(-1) - ticks[0]);
      image.data.set([...tint(Array(3).fill(map.colors.none), value, [low, high], true), 255], 4 * i);
    }
    strip.getContext("2d").putImageData(image, 0, 0);
    const width = svg.viewBox.baseVal.width;
    const bar = { x: 0.15 * width, y: 3, width: 0.7 * width, height: 6 };
    const x = (value) => bar.x + (bar.width * (value - ticks[0])) / (ticks.at(-1) - ticks[0]);
    const text = `${map.name}, ${map.when ?? when}${map.threshold === null ? "" : ` (corrected threshold ${significant(map.threshold)})`}`;
    const lines = text.match(/\S.{0,62}(?=\s|$)/g);
    svg.setAttribute("viewBox", `0 0 ${width} ${23 + 10 * lines.length}`);
    svg.replaceChildren(
      element("image", { ...bar, preserveAspectRatio: "none", "xlink:href": strip.toDataURL() }),
      element("rect", { ...bar, fill: "none", stroke: "#000", "stroke-width": 0.4 }),
      ...ticks.map((value) => label(significant(value), x(value), 16)),
      ...lines.map((text, row) => label(text, width / 2, 26 + 10 * row)),
    );
  }

  function peak() {
    let best = 0;
    for (let p = 1; p < count; p++) if (Math.abs(valueAt(p)) > Math.abs(valueAt(best))) best = p;
    return [...points.subarray(3 * best, 3 * best + 3)];
  }

  return { points, count, step: map.step, layer, largest, valueAt, range, tint, drawScale, peak };
}
