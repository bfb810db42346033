// The viewer's three slices. Lengths are in mm.
"use strict";

async function readVoxels({ image: address, shape: [nx, ny, nz] }) {
  const image = new Image();
  image.src = address;
  await image.decode();
  const voxels = new Uint8Array(nx * ny * nz);
  const pen = newCanvas(nx, ny).getContext("2d", { willReadFrequently: true });
  for (let z = 0; z < nz; z++) {
    pen.drawImage(image, 0, -z * ny);
    const pixels = pen.getImageData(0, 0, nx, ny).data;
    for (let i = 0; i < nx * ny; i++) voxels[z * nx * ny + i] = pixels[4 * i];
  }
  return voxels;
}

/** Where a plane at `offset` from its centre cuts the ellipsoid xᵀ M⁻¹ x = 1, or null. */
function crossSection(M, [a, b, d], offset) {
  const left = 1 - offset ** 2 / M[d][d];
  if (!(left > 0)) return null;
  const inPlane = (i, j) => left * (M[i][j] - (M[i][d] * M[j][d]) / M[d][d]);
  const first = Math.sqrt(Math.max(inPlane(a, a), 1e-6)); // the Cholesky factor of that 2 × 2 matrix
  const shared = inPlane(a, b) / first;
  const second = Math.sqrt(Math.max(inPlane(b, b) - shared ** 2, 0));
  return Array.from({ length: 49 }, (_, n) => {
    const [cos, sin] = [Math.cos, Math.sin].map((own) => own((n * Math.PI) / 24));
    return [first * cos + (M[a][d] * offset) / M[d][d], shared * cos + second * sin + (M[b][d] * offset) / M[d][d]];
  });
}

/** `axes` are those that run across, up and through the slice. Returns the function that draws. */
function makeSlice(svg, axes, ends, voxels, { data, state, map, middle, moveTo, goTo, strength }) {
  const [across, up, depth] = axes;
  const { volume, sources } = data;
  const [width, height] = [volume.shape[across], volume.shape[up]];
  const strides = [1, volume.shape[0], volume.shape[0] * volume.shape[1]];
  const cell = (value, axis) => (value - volume.corner[axis]) / volume.step;
  const side = svg.viewBox.baseVal.width;
  const zoom = side / volume.step / Math.max(...volume.shape);
  const onPanel = (place) => [side / 2 + zoom * (place[across] - middle[across]), side / 2 - zoom * (place[up] - middle[up])];
  const [canvas, sheet] = [newCanvas(520, 520), newCanvas(width, height)];
  underlay(svg, canvas, { x: 0, y: 0, width: side, height: side });

  /** The map in this plane. Each of its points spreads linearly over one step. */
  function spread() {
    const [sums, weights] = [0, 0].map(() => new Float32Array(width * height));
    const reach = map.step / volume.step;
    for (let p = 0; p < map.count; p++) {
      const near = 1 - Math.abs(map.points[3 * p + depth] - state.place[depth]) / map.step;
      if (near <= 0) continue;
      const [x, y] = [across, up].map((axis) => cell(map.points[3 * p + axis], axis));
      const value = map.valueAt(p);
      for (let j = Math.max(Math.ceil(y - reach), 0); j < Math.min(y + reach, height); j++) {
        for (let i = Math.max(Math.ceil(x - reach), 0); i < Math.min(x + reach, width); i++) {
          const weight = near * (1 - Math.abs(i - x) / reach) * (1 - Math.abs(j - y) / reach);
          sums[j * width + i] += weight * value;
          weights[j * width + i] += weight;
        }
      }
    }
    return sums.map((sum, i) => sum / Math.max(weights[i], 0.3));
  }

  function drawImage() {
    const level = clamp(Math.round(cell(state.place[depth], depth)), 0, volume.shape[depth] - 1);
    const [image, values, range] = [new ImageData(width, height), map && spread(), map?.range()];
    for (let j = 0; j < height; j++) {
      for (let i = 0; i < width; i++) {
        const grey = voxels[level * strides[depth] + j * strides[up] + i * strides[across]];
        const rgb = [grey, grey, grey, 255];
        if (map) map.tint(rgb, values[j * width + i], range, false);
        image.data.set(rgb, 4 * ((height - 1 - j) * width + i));
      }
    }
    sheet.getContext("2d").putImageData(image, 0, 0);
    const [pen, scale] = [canvas.getContext("2d", { willReadFrequently: true }), canvas.width / side];
    const [left, bottom] = onPanel(volume.corner.map((low) => low - volume.step / 2));
    const size = scale * zoom * volume.step;
    pen.fillRect(0, 0, canvas.width, canvas.height);
    pen.drawImage(sheet, scale * left, scale * bottom - size * height, size * width, size * height);
  }

  function marks(source, index) {
    const offset = state.place[depth] - source.place[depth];
    const [x, y] = onPanel(source.place);
    const made = [];
    const stroke = (name, shape, width) => {
      for (const [ink, extra] of [["#000", 0.5], [source.color, 0]]) {
        made.push(element(name, { ...shape, fill: "none", stroke: ink, "stroke-width": width + extra, "stroke-linecap": "round" }));
      }
    };
    const outline = source.region && crossSection(source.region, axes, offset);
    if (outline) stroke("path", { d: pathOf(outline.map(([u, v]) => [x + zoom * u, y - zoom * v])) }, 0.7);
    if (Math.abs(offset) > data.nearSlice) return made;
    if (Math.abs(offset) <= data.inSlice) {
      const tip = onPanel(source.place.map((value, axis) => value + 18 * strength(index) * source.direction[axis]));
      stroke("path", { d: pathOf([[x, y], tip]) }, 1);
      made.push(element("circle", { class: "source", cx: x, cy: y, r: 1.8, fill: source.color, stroke: "#000", "stroke-width": 0.5 }));
    } else stroke("circle", { cx: x, cy: y, r: 1.8 }, 0.7);
    return [...made, label(String(index + 1), x + 6, y - 6, source.color, "middle", true)];
  }

  function onPointer(event) {
    if (event.type === "pointermove" && !(event.buttons && event.pointerType === "mouse")) return;
    const [x, y] = pointerIn(svg, event);
    const hit = sources.findIndex(({ place }) => {
      const [u, v] = onPanel(place);
      return Math.hypot(u - x, v - y) < 4 && Math.abs(place[depth] - state.place[depth]) <= data.nearSlice;
    });
    if (hit >= 0 && event.type === "click") return goTo(hit);
    const place = [...state.place];
    place[across] = middle[across] + (x - side / 2) / zoom;
    place[up] = middle[up] - (y - side / 2) / zoom;
    moveTo(place);
  }
  for (const type of ["click", "pointermove"]) svg.addEventListener(type, onPointer);

  function shift(steps, { shiftKey }) {
    const place = [...state.place];
    axes.forEach((axis, n) => (place[axis] += steps[n] * (shiftKey ? 10 : 2)));
    moveTo(place);
  }
  onArrows(svg, (right, upward, event) => shift([right, upward, 0], event));
  svg.addEventListener("keydown", (event) => {
    const through = { PageUp: 1, PageDown: -1 }[event.key];
    if (!through) return;
    event.preventDefault();
    shift([0, 0, through], event);
  });

  return () => {
    drawImage();
    const [x, y] = onPanel(state.place);
    svg.replaceChildren(
      element("path", { d: `M${x} 0V${side}M0 ${y}H${side}`, stroke: "#fff", "stroke-width": 0.3, opacity: 0.45 }),
      ...sources.flatMap(marks),
      label(ends[0], 3, 7, "#fff", "start"),
      label(ends[1], side - 3, 7, "#fff", "end"),
      label(`${"xyz"[depth]} = ${rounded(state.place[depth])}`, 3, side - 6, "#fff", "start"),
    );
  };
}
