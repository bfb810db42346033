// The viewer's field maps and time courses. Each function returns the function that draws.
"use strict";

/** The line where a square grid of values crosses `level`, as segments, by marching squares. */
function contour(values, size, level, place) {
  const corners = [[0, 0], [1, 0], [1, 1], [0, 1]];
  let path = "";
  for (let j = 0; j < size - 1; j++) {
    for (let i = 0; i < size - 1; i++) {
      const at = j * size + i;
      const [a, b, c, d] = [values[at], values[at + 1], values[at + size + 1], values[at + size]];
      if (!(Math.min(a, b, c, d) <= level && level < Math.max(a, b, c, d))) continue;
      const heights = [a - level, b - level, c - level, d - level];
      const crossings = corners.flatMap(([x, y], n) => {
        const [next, [u, v]] = [heights[(n + 1) % 4], corners[(n + 1) % 4]];
        const share = heights[n] / (heights[n] - next);
        return heights[n] > 0 === next > 0 ? [] : [place(i + x + share * (u - x), j + y + share * (v - y))];
      });
      for (let n = 0; n < crossings.length; n += 2) path += pathOf(crossings.slice(n, n + 2));
    }
  }
  return path;
}

/** The measured, modelled and residual field of one type of sensor, under the heads in `figure`. */
function makeFields(figure, field, { data, state }) {
  const SIZE = 80;
  const { sites, extent } = field;
  const coefficients = unpack(field.coefficients, Float32Array);
  const kernel = new Float32Array(SIZE * SIZE * sites.length);
  for (let pixel = 0; pixel < SIZE * SIZE; pixel++) {
    const [x, y] = [(2 * (pixel % SIZE) + 1) / SIZE - 1, 1 - (2 * Math.floor(pixel / SIZE) + 1) / SIZE];
    const squares = sites.map(([u, v]) => (x - u) ** 2 + (y - v) ** 2);
    const isNear = Math.min(...squares) <= field.reach ** 2;
    kernel.set(squares.map((square) => (isNear ? Math.sqrt(square + (field.gap / 2) ** 2) : NaN)), pixel * sites.length);
  }
  const panels = [...figure.querySelectorAll("svg.panel")].map((svg) => {
    const scale = svg.viewBox.baseVal.width / (extent[1] - extent[0]);
    const box = { x: scale * (-1 - extent[0]), y: scale * (extent[3] - 1), width: 2 * scale, height: 2 * scale };
    const [canvas, lines] = [newCanvas(SIZE, SIZE), element("path", { fill: "none", stroke: "#000", "stroke-width": 0.3, opacity: 0.6 })];
    underlay(svg, canvas, box);
    svg.prepend(lines);
    return { canvas, lines, place: (i, j) => [box.x + (box.width * (i + 0.5)) / SIZE, box.y + (box.height * (j + 0.5)) / SIZE] };
  });
  const lowest = field.signed ? -1 : 0;
  let drawn;

  return () => {
    if (drawn === state.frame) return;
    drawn = state.frame;
    figure.querySelector("figcaption span").textContent = `Field maps at ${data.timeLabels[state.frame]} ms`;
    panels.forEach(({ canvas, lines, place }, part) => {
      const start = (3 * state.frame + part) * sites.length;
      const [values, image] = [new Float32Array(SIZE * SIZE), new ImageData(SIZE, SIZE)];
      for (let pixel = 0; pixel < values.length; pixel++) {
        let sum = 0;
        for (let s = 0; s < sites.length; s++) sum += kernel[pixel * sites.length + s] * coefficients[start + s];
        values[pixel] = sum;
        const level = Math.round((field.colors.length - 1) * clamp((sum - lowest) / (1 - lowest), 0, 1));
        image.data.set([...(field.colors[level] ?? [255, 255, 255]), 255], 4 * pixel);
      }
      canvas.getContext("2d").putImageData(image, 0, 0);
      let path = "";
      for (let n = lowest * field.contours + 1; n < field.contours; n++) path += contour(values, SIZE, n / field.contours, place);
      lines.setAttribute("d", values.some((value) => Math.abs(value) >= field.flat) ? path : "");
    });
  };
}

/** Round values for an axis from `low` to `high`. */
function axisTicks(low, high) {
  if (!(high > low)) return [low];
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= 5.01);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => +((first + n) * step).toPrecision(6));
}

function makeCourses(figure, { data, state, setFrame }) {
  const { times, sources, contrasts } = data;
  const svg = figure.querySelector(".panel");
  const { width, height } = svg.viewBox.baseVal;
  const all = contrasts.flatMap((each) => each.courses.flat());
  const [low, high] = [Math.min(0, ...all), Math.max(0, ...all)];
  const [left, right, top, bottom] = [38, width - 14, 6, height - 26];
  const x = (time) => left + ((right - left) * (time - times[0])) / (times.at(-1) - times[0] || 1);
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low || 1);
  const line = (points, stroke, size) => element("path", { d: pathOf(points), fill: "none", stroke, "stroke-width": size });
  const upright = label("moment (nAm)", 0, 0);
  upright.setAttribute("transform", `translate(6 ${(top + bottom) / 2}) rotate(-90)`);
  const axes = [line([[left, y(0)], [right, y(0)]], "#ccc", 0.6), line([[left, top], [left, bottom], [right, bottom]], "#000", 0.6)];
  axes.push(upright, label("time (ms)", (left + right) / 2, height - 6));
  for (const time of axisTicks(times[0], times.at(-1))) {
    axes.push(line([[x(time), bottom], [x(time), bottom + 2.5]], "#000", 0.6), label(minus(time), x(time), bottom + 9));
  }
  for (const value of axisTicks(low, high)) {
    axes.push(line([[left - 2.5, y(value)], [left, y(value)]], "#000", 0.6), label(minus(value), left - 4, y(value), "#000", "end"));
  }
  svg.addEventListener("click", (event) => {
    const apart = times.map((time) => Math.abs(x(time) - pointerIn(svg, event)[0]));
    setFrame(apart.indexOf(Math.min(...apart)));
  });

  return () => {
    const { name, courses } = contrasts[state.contrast];
    figure.querySelector("figcaption span").textContent = `${name || "Moments"} at ${data.timeLabels[state.frame]} ms`;
    const heights = courses.map((course) => y(course.at(-1))); // of the numbers, which must not overlap
    const order = [...heights.keys()].sort((a, b) => heights[a] - heights[b]);
    for (let n = 1; n < order.length; n++) heights[order[n]] = Math.max(heights[order[n]], heights[order[n - 1]] + 8);
    const curves = sources.flatMap(({ ink }, index) => {
      const points = courses[index].map((value, frame) => [x(times[frame]), y(value)]);
      const [u, v] = points[state.frame];
      const dot = element("circle", { cx: u, cy: v, r: 1.8, fill: ink });
      return [line(points, ink, index === state.source ? 1.8 : 1), dot, label(String(index + 1), right + 3, heights[index], ink, "start")];
    });
    const now = x(times[state.frame]);
    svg.replaceChildren(...axes, line([[now, top], [now, bottom]], "#555", 0.6), ...curves);
  };
}
