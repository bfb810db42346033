// Slices, a cortex and the sources' courses, which share one place and one time. Lengths are in mm.
(async () => {
  "use strict";
  const find = (selector) => document.querySelector(selector);
  const data = JSON.parse(find("#viewer-data").textContent);
  const { volume, sources, map, times } = data;
  const unpack = (text, Kind) => new Kind(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const places = (text) => Float32Array.from(unpack(text, Int16Array), (value) => value / 50);
  const signed = (value, digits = 0) => String(+value.toFixed(digits)).replace("-", "−");
  const middle = volume.corner.map((low, axis) => low + (volume.step * volume.shape[axis]) / 2);
  const state = { place: sources[0]?.place ?? middle, frame: data.first, contrast: 0, source: sources.length ? 0 : -1 };

  // The map

  const points = map ? places(map.points) : new Float32Array();
  const count = points.length / 3;
  const stored = map && unpack(map.values, Int16Array);
  const layer = () => state.contrast * times.length + state.frame; // a group has each contrast's frames in turn
  const valueAt = (point) => stored[(stored.length > count ? layer() * count : 0) + point] / 32000;

  /** Mixes the colour of a value, given as a share of the map's largest, into `rgb`. */
  function tint(rgb, value, strongest) {
    const low = map.low / map.high;
    const height = Math.min((Math.abs(value) - low) / (1 - low), 1);
    if (!(height > 0)) return;
    const ramp = value > 0 ? map.rise : map.fall;
    const part = height < 0.5 ? 0 : 1;
    const cover = Math.min(0.35 + height, strongest);
    for (let c = 0; c < 3; c++) {
      const own = ramp[part][c] + (2 * height - part) * (ramp[part + 1][c] - ramp[part][c]);
      rgb[c] += cover * (own - rgb[c]);
    }
  }

  // Slices

  async function readVoxels() {
    const image = new Image();
    image.src = volume.image;
    await image.decode();
    const [nx, ny, nz] = volume.shape;
    const voxels = new Uint8Array(nx * ny * nz);
    const sheet = Object.assign(document.createElement("canvas"), { width: nx, height: ny });
    const pen = sheet.getContext("2d", { willReadFrequently: true });
    for (let z = 0; z < nz; z++) {
      pen.drawImage(image, 0, -z * ny);
      const pixels = pen.getImageData(0, 0, nx, ny).data;
      for (let i = 0; i < nx * ny; i++) voxels[z * nx * ny + i] = pixels[4 * i];
    }
    return voxels;
  }

  function makeSlice(canvas, [across, up, depth], ends, voxels) {
    const [width, height] = [volume.shape[across], volume.shape[up]];
    const strides = [1, volume.shape[0], volume.shape[0] * volume.shape[1]];
    const cell = (value, axis) => (value - volume.corner[axis]) / volume.step;
    const sheet = Object.assign(document.createElement("canvas"), { width, height });
    const pen = canvas.getContext("2d");
    const zoom = canvas.width / volume.step / Math.max(...volume.shape);
    const onCanvas = (place) => [
      canvas.width / 2 + zoom * (place[across] - middle[across]),
      canvas.height / 2 - zoom * (place[up] - middle[up]),
    ];

    /** The map in this plane, interpolated with tents about its points. */
    function spread() {
      const [sums, weights] = [0, 0].map(() => new Float32Array(width * height));
      const reach = map.step / volume.step;
      for (let p = 0; p < count; p++) {
        const near = 1 - Math.abs(points[3 * p + depth] - state.place[depth]) / map.step;
        if (near <= 0) continue;
        const [x, y] = [across, up].map((axis) => cell(points[3 * p + axis], axis));
        for (let j = Math.max(Math.ceil(y - reach), 0); j < Math.min(y + reach, height); j++) {
          for (let i = Math.max(Math.ceil(x - reach), 0); i < Math.min(x + reach, width); i++) {
            const weight = near * (1 - Math.abs(i - x) / reach) * (1 - Math.abs(j - y) / reach);
            sums[j * width + i] += weight * valueAt(p);
            weights[j * width + i] += weight;
          }
        }
      }
      return sums.map((sum, i) => sum / Math.max(weights[i], 0.5));
    }

    function drawImage() {
      const level = Math.min(Math.max(Math.round(cell(state.place[depth], depth)), 0), volume.shape[depth] - 1);
      const [image, values] = [new ImageData(width, height), map && spread()];
      for (let j = 0; j < height; j++) {
        for (let i = 0; i < width; i++) {
          const grey = voxels[level * strides[depth] + j * strides[up] + i * strides[across]];
          const rgb = [grey, grey, grey, 255];
          if (map) tint(rgb, values[j * width + i], 0.75);
          image.data.set(rgb, 4 * ((height - 1 - j) * width + i));
        }
      }
      sheet.getContext("2d").putImageData(image, 0, 0);
      const [left, bottom] = onCanvas(volume.corner.map((low) => low - volume.step / 2));
      const size = zoom * volume.step;
      pen.imageSmoothingQuality = "high";
      pen.drawImage(sheet, left, bottom - size * height, size * width, size * height);
    }

    function drawSource(source, index) {
      const off = Math.abs(source.place[depth] - state.place[depth]);
      if (off > Math.max(10, source.region ? Math.hypot(...source.region[depth]) : 0)) return;
      const [x, y] = onCanvas(source.place);
      pen.strokeStyle = pen.fillStyle = source.color;
      pen.lineWidth = 3;
      if (source.region) {
        // The shadow of the ellipsoid, from the Cholesky factor of its 2 × 2 covariance.
        const [a, b] = [source.region[across], source.region[up]];
        const first = Math.hypot(...a) || 1e-3;
        const shared = a.reduce((sum, value, i) => sum + value * b[i], 0) / first;
        const second = Math.sqrt(Math.max(Math.hypot(...b) ** 2 - shared ** 2, 1e-6));
        pen.save();
        pen.transform(zoom * first, -zoom * shared, 0, -zoom * second, x, y);
        pen.beginPath();
        pen.arc(0, 0, 1, 0, 2 * Math.PI);
        pen.restore();
        pen.stroke();
      }
      pen.strokeStyle = "#000";
      pen.beginPath();
      pen.arc(x, y, 5, 0, 2 * Math.PI);
      pen.stroke();
      pen.fill();
      pen.strokeText(index + 1, x + 14, y - 14);
      pen.fillText(index + 1, x + 14, y - 14);
    }

    function move(event) {
      if (event.type === "pointermove" && !(event.buttons && event.pointerType === "mouse")) return;
      const scale = canvas.width / canvas.clientWidth;
      const [x, y] = [scale * event.offsetX, scale * event.offsetY];
      const hit = sources.findIndex(({ place }) => {
        const [u, v] = onCanvas(place);
        return Math.hypot(u - x, v - y) < 14 && Math.abs(place[depth] - state.place[depth]) <= 10;
      });
      if (hit >= 0 && event.type === "click") return goTo(hit);
      state.place = [...state.place];
      state.place[across] = middle[across] + (x - canvas.width / 2) / zoom;
      state.place[up] = middle[up] - (y - canvas.height / 2) / zoom;
      state.source = -1;
      redraw();
    }
    for (const type of ["click", "pointermove"]) canvas.addEventListener(type, move);

    return () => {
      pen.fillStyle = "#000";
      pen.fillRect(0, 0, canvas.width, canvas.height);
      drawImage();
      const [x, y] = onCanvas(state.place);
      pen.fillStyle = "#fff5";
      pen.fillRect(x, 0, 1, canvas.height);
      pen.fillRect(0, y, canvas.width, 1);
      pen.font = "22px system-ui, sans-serif";
      sources.forEach(drawSource);
      pen.fillStyle = "#fff";
      pen.fillText(ends[0], 8, 26);
      pen.fillText(ends[1], canvas.width - 8 - pen.measureText(ends[1]).width, 26);
      pen.fillText(`${"xyz"[depth]} = ${signed(state.place[depth])}`, 8, canvas.height - 10);
    };
  }

  // The cortex

  /** For each vertex, the nearest point of the map within its spacing, or −1. */
  function nearestPoints(vertices) {
    const [cells, size] = [new Map(), 1.2 * map.step];
    const keyOf = (all, i) => [0, 1, 2].reduce((key, a) => 1024 * key + 512 + Math.floor(all[3 * i + a] / size), 0);
    const around = [-1, 0, 1].flatMap((x) => [-1, 0, 1].flatMap((y) => [-1, 0, 1].map((z) => (x * 1024 + y) * 1024 + z)));
    for (let p = 0; p < count; p++) {
      for (const key of around.map((offset) => offset + keyOf(points, p))) {
        cells.get(key)?.push(p) ?? cells.set(key, [p]);
      }
    }
    return Int32Array.from({ length: vertices.length / 3 }, (_, v) => {
      let [best, least] = [-1, size];
      for (const p of cells.get(keyOf(vertices, v)) ?? []) {
        const apart = Math.hypot(...[0, 1, 2].map((a) => points[3 * p + a] - vertices[3 * v + a]));
        if (apart < least) [best, least] = [p, apart];
      }
      return best;
    });
  }

  /** A source shows through the cortex, unless it lies on the far side. */
  function addSource(scene, source, index) {
    const ball = new THREE.SphereGeometry(1, 24, 16);
    const add = (axes, opacity, depthTest) => {
      const look = { color: source.color, transparent: true, opacity, depthTest, depthWrite: false };
      const mesh = new THREE.Mesh(ball, new THREE.MeshBasicMaterial(look));
      mesh.matrixAutoUpdate = false;
      mesh.matrix.set(...axes.flatMap((row, axis) => [...row, source.place[axis]]), 0, 0, 0, 1);
      scene.add(mesh);
      return Object.assign(mesh, { index });
    };
    const dot = [[3, 0, 0], [0, 3, 0], [0, 0, 3]];
    return [add(dot, 0.8, false), add(dot, 1, true), ...(source.region ? [add(source.region, 0.3, false)] : [])];
  }

  function makeCortex(canvas) {
    const context = canvas.getContext("webgl2", { antialias: true, preserveDrawingBuffer: true });
    if (!context) {
      find("#cortex").replaceChildren("This browser has no WebGL, so the cortex cannot be turned.");
      return { draw() {}, face() {} };
    }
    const renderer = new THREE.WebGLRenderer({ canvas, context });
    const vertices = places(data.cortex.points);
    const depth = data.cortex.depth && unpack(data.cortex.depth, Int8Array);
    const nearest = map && nearestPoints(vertices);
    const colors = new THREE.BufferAttribute(new Float32Array(vertices.length), 3);
    const shape = new THREE.BufferGeometry();
    shape.setAttribute("position", new THREE.BufferAttribute(vertices, 3)).setAttribute("color", colors);
    const triangles = unpack(data.cortex.triangles, data.cortex.wide ? Uint32Array : Uint16Array);
    shape.setIndex(new THREE.BufferAttribute(triangles, 1)).computeVertexNormals();
    const [scene, light] = [new THREE.Scene(), new THREE.DirectionalLight(0xffffff, 2.2)];
    scene.add(new THREE.Mesh(shape, new THREE.MeshLambertMaterial({ vertexColors: true })));
    const center = new THREE.Vector3(...middle).add(new THREE.Vector3(0, 0, 6));
    light.target.position.copy(center);
    scene.add(light, light.target, new THREE.AmbientLight(0xffffff, 0.8));
    const marks = sources.flatMap((source, index) => addSource(scene, source, index));
    const half = (90 * canvas.width) / canvas.height;
    const camera = new THREE.OrthographicCamera(-half, half, 90, -90, 1, 800);
    camera.up.set(0, 0, 1);
    const view = { turn: Math.PI, tilt: 0.3, frame: -1 };

    function paint() {
      for (let v = 0; v < colors.count; v++) {
        const rgb = Array(3).fill(depth ? 190 - 0.3 * depth[v] : 200);
        if (map && nearest[v] >= 0) tint(rgb, valueAt(nearest[v]), 1);
        colors.setXYZ(v, ...rgb.map((value) => (value / 255) ** 2.2));
      }
      colors.needsUpdate = true;
      view.frame = layer();
    }

    function draw() {
      if (view.frame !== layer()) paint();
      view.tilt = Math.min(Math.max(view.tilt, -1.5), 1.5);
      const flat = Math.cos(view.tilt);
      const toward = [flat * Math.cos(view.turn), flat * Math.sin(view.turn), Math.sin(view.tilt)];
      camera.position.set(...toward).multiplyScalar(400).add(center);
      camera.lookAt(center);
      light.position.copy(camera.position);
      for (const mark of marks) {
        const apart = new THREE.Vector3(...sources[mark.index].place).sub(center);
        mark.visible = apart.dot(new THREE.Vector3(...toward)) > -20;
      }
      renderer.render(scene, camera);
      const axis = toward.map(Math.abs).indexOf(Math.max(...toward.map(Math.abs)));
      const side = [["the left", "the right"], ["behind", "the front"], ["below", "above"]][axis];
      find("#side").textContent = `From ${side[+(toward[axis] > 0)]}. Drag to turn.`;
    }

    function turn(right, down) {
      view.turn -= right / 120;
      view.tilt += down / 120;
      draw();
    }
    let last, travel;
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      [last, travel] = [event, 0];
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!last || !event.buttons) return;
      const [right, down] = [event.clientX - last.clientX, event.clientY - last.clientY];
      [last, travel] = [event, travel + Math.hypot(right, down)];
      turn(right, down);
    });
    canvas.addEventListener("keydown", (event) => {
      const step = { ArrowLeft: [-30, 0], ArrowRight: [30, 0], ArrowUp: [0, -30], ArrowDown: [0, 30] }[event.key];
      if (!step) return;
      event.preventDefault();
      turn(...step);
    });
    canvas.addEventListener("click", ({ offsetX, offsetY }) => {
      const ray = new THREE.Raycaster();
      const at = [(2 * offsetX) / canvas.clientWidth - 1, 1 - (2 * offsetY) / canvas.clientHeight];
      ray.setFromCamera(new THREE.Vector2(...at), camera);
      const [hit] = ray.intersectObjects(marks.filter((mark) => mark.visible));
      if (hit && travel < 5) goTo(hit.object.index);
    });

    function face(place) {
      const [x, y, z] = place.map((value, axis) => value - center.getComponent(axis));
      Object.assign(view, { turn: Math.atan2(y, x), tilt: Math.atan2(z, Math.hypot(x, y)) });
    }
    return { draw, face };
  }

  // The courses

  function makeCourses(canvas) {
    const pen = canvas.getContext("2d");
    const all = data.contrasts?.flatMap((each) => each.courses.flat()) ?? sources.flatMap((source) => source.course);
    const [low, high] = [Math.min(0, ...all), Math.max(0, ...all)];
    const [left, right, top, bottom] = [80, canvas.width - 30, 50, canvas.height - 40];
    const x = (time) => left + ((right - left) * (time - times[0])) / (times.at(-1) - times[0] || 1);
    const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low || 1);
    canvas.addEventListener("click", ({ offsetX }) => {
      const apart = times.map((time) => Math.abs(x(time) - (offsetX * canvas.width) / canvas.clientWidth));
      setFrame(apart.indexOf(Math.min(...apart)));
    });
    return () => {
      pen.fillStyle = "#000";
      pen.fillRect(0, 0, canvas.width, canvas.height);
      pen.fillStyle = "#fff";
      pen.font = "22px system-ui, sans-serif";
      pen.fillRect(left, y(0), right - left, 1);
      pen.fillRect(x(times[state.frame]) - 1, top, 2, bottom - top);
      const label = (text, u, v, align) => Object.assign(pen, { textAlign: align }).fillText(text, u, v);
      label("moment (nAm)", 8, 26, "left");
      for (const value of [low, high]) label(signed(value, +(high - low < 20)), left - 10, y(value) + 7, "right");
      label(`${signed(times[0])} ms`, left, canvas.height - 10, "left");
      label(`${signed(times.at(-1))} ms`, right, canvas.height - 10, "right");
      sources.forEach((source, index) => {
        Object.assign(pen, { strokeStyle: source.color, lineWidth: index === state.source ? 6 : 3 });
        pen.beginPath();
        (data.contrasts?.[state.contrast].courses[index] ?? source.course).forEach((value, frame) => pen.lineTo(x(times[frame]), y(value)));
        pen.stroke();
      });
    };
  }

  // Together

  const buttons = [...document.querySelectorAll("#viewer button")];
  const voxels = await readVoxels();
  const views = [[[0, 1, 2], ["L", "R"]], [[0, 2, 1], ["L", "R"]], [[1, 2, 0], ["back", "front"]]];
  const parts = views.map((view, i) => makeSlice(document.querySelectorAll(".cuts canvas")[i], ...view, voxels));
  const cortex = makeCortex(find("#cortex canvas"));
  parts.push(cortex.draw, ...(find("#courses") ? [makeCourses(find("#courses"))] : []));

  function redraw() {
    for (const draw of parts) draw();
    find("#place").value = state.place.map((value) => signed(value)).join(", ");
    buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === state.source));
  }

  function goTo(index) {
    Object.assign(state, { place: sources[index].place, source: index });
    cortex.face(state.place);
    redraw();
  }

  function setFrame(frame) {
    find("#time").value = state.frame = frame;
    find("#now").value = times[frame].toFixed(1);
    for (const film of document.querySelectorAll(".frame")) {
      film.style.backgroundPositionY = `${(100 * frame) / Math.max(times.length - 1, 1)}%`;
    }
    redraw();
  }

  buttons.forEach((button, index) => button.addEventListener("click", () => goTo(index)));
  find("#time")?.addEventListener("input", ({ target }) => setFrame(+target.value));
  find("#contrast")?.addEventListener("change", ({ target }) => {
    state.contrast = target.selectedIndex;
    if (times.length) setFrame(data.contrasts[state.contrast].first);
  });
  cortex.face(sources[0]?.place ?? [-100, middle[1], middle[2] + 30]);
  redraw();
  find("#viewer").classList.add("ready");
})();
