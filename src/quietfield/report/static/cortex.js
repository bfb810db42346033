// The viewer's cortex, which turns. Lengths are in mm.
"use strict";

/** For each vertex, the nearest point of the map within its spacing, or −1. */
function nearestPoints(vertices, { points, count, step }) {
  const [cells, size] = [new Map(), 1.2 * step];
  const keyOf = (all, i) => [0, 1, 2].reduce((key, a) => 1024 * key + 512 + Math.floor(all[3 * i + a] / size), 0);
  const around = [-1, 0, 1].flatMap((x) => [-1, 0, 1].flatMap((y) => [-1, 0, 1].map((z) => (x * 1024 + y) * 1024 + z)));
  for (let p = 0; p < count; p++) {
    const key = keyOf(points, p);
    if (cells.has(key)) cells.get(key).push(p);
    else cells.set(key, [p]);
  }
  return Int32Array.from({ length: vertices.length / 3 }, (_, v) => {
    const [key, x, y, z] = [keyOf(vertices, v), ...vertices.subarray(3 * v, 3 * v + 3)];
    let [best, least] = [-1, size ** 2];
    for (const offset of around) {
      for (const p of cells.get(key + offset) ?? []) {
        const squared = (points[3 * p] - x) ** 2 + (points[3 * p + 1] - y) ** 2 + (points[3 * p + 2] - z) ** 2;
        if (squared < least) [best, least] = [p, squared];
      }
    }
    return best;
  });
}

/** A source and its region show through the cortex. */
function addSource(scene, source, index) {
  const ball = new THREE.SphereGeometry(1, 24, 16);
  const add = (axes, opacity) => {
    const look = { color: source.color, transparent: true, opacity, depthTest: false, depthWrite: false };
    const mesh = new THREE.Mesh(ball, new THREE.MeshBasicMaterial(look));
    mesh.matrixAutoUpdate = false;
    mesh.matrix.set(...axes.flatMap((row, axis) => [...row, source.place[axis]]), 0, 0, 0, 1);
    scene.add(mesh);
    return Object.assign(mesh, { index });
  };
  return [add([[3, 0, 0], [0, 3, 0], [0, 0, 3]], 1), ...(source.axes ? [add(source.axes, 0.3)] : [])];
}

function makeCortex(svg, { data, map, middle, goTo }) {
  const { sources } = data;
  const side = svg.viewBox.baseVal.width;
  const canvas = newCanvas(520, 520);
  const context = canvas.getContext("webgl2", { antialias: true, preserveDrawingBuffer: true });
  if (!context) {
    svg.append(label("This browser has no WebGL,", side / 2, side / 2 - 5), label("so it cannot show the cortex.", side / 2, side / 2 + 5));
    return { draw() {}, face() {} };
  }
  underlay(svg, canvas, { x: 0, y: 0, width: side, height: side });
  const renderer = new THREE.WebGLRenderer({ canvas, context });
  renderer.setClearColor(0x000000, 1);
  const vertices = unpackPlaces(data.cortex.points);
  const depth = data.cortex.depth && unpack(data.cortex.depth, Int8Array);
  const nearest = map && nearestPoints(vertices, map);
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
  const camera = new THREE.OrthographicCamera(-104, 104, 104, -104, 1, 800);
  camera.up.set(0, 0, 1);
  const view = { turn: Math.PI, tilt: 0.3, painted: null, rendered: null };

  function paint() {
    const range = map?.range();
    for (let v = 0; v < colors.count; v++) {
      const rgb = Array(3).fill(depth ? 190 - 0.3 * depth[v] : 200);
      if (map && nearest[v] >= 0) map.tint(rgb, map.valueAt(nearest[v]), range, true);
      colors.setXYZ(v, ...rgb.map((value) => (value / 255) ** 2.2));
    }
    colors.needsUpdate = true;
  }

  function onPanel(place) {
    const { x, y } = new THREE.Vector3(...place).project(camera);
    return [(side * (1 + x)) / 2, (side * (1 - y)) / 2];
  }

  /** The side that faces the viewer, and at the edges the two sides that lie left and right. */
  function sideLabels(toward) {
    const right = [-Math.sin(view.turn), Math.cos(view.turn), 0];
    const name = (vector, names) => {
      const axis = vector.map(Math.abs).indexOf(Math.max(...vector.map(Math.abs)));
      return names[axis][+(vector[axis] > 0)];
    };
    const ends = [["L", "R"], ["back", "front"]];
    const seen = name(toward, [["left (L)", "right (R)"], ["behind", "the front"], ["below", "above"]]);
    return [
      label(name(right.map((value) => -value), ends), 3, 7, "#fff", "start"),
      label(name(right, ends), side - 3, 7, "#fff", "end"),
      label(`from ${seen}`, side / 2, 7, "#fff"),
      label(depth ? "template cortex (fsaverage)" : "the subject's cortex", 3, side - 6, "#fff", "start"),
    ];
  }

  function draw() {
    view.tilt = clamp(view.tilt, -1.5, 1.5);
    const colouring = String([map?.layer(), map?.range()]);
    if (view.rendered === String([colouring, view.turn, view.tilt])) return;
    view.rendered = String([colouring, view.turn, view.tilt]);
    if (view.painted !== colouring) paint();
    view.painted = colouring;
    const flat = Math.cos(view.tilt);
    const toward = [flat * Math.cos(view.turn), flat * Math.sin(view.turn), Math.sin(view.tilt)];
    camera.position.set(...toward).multiplyScalar(400).add(center);
    camera.lookAt(center);
    light.position.copy(camera.position);
    const isNear = sources.map(({ place }) => new THREE.Vector3(...place).sub(center).dot(new THREE.Vector3(...toward)) > -20);
    for (const mark of marks) mark.visible = isNear[mark.index];
    renderer.render(scene, camera);
    const numbers = sources.map(({ place, color }, index) => {
      const [x, y] = onPanel(place);
      return isNear[index] ? label(String(index + 1), x + 6, y - 6, color, "middle", true) : "";
    });
    svg.replaceChildren(...numbers, ...sideLabels(toward));
  }

  function turn(right, down) {
    view.turn -= right / 120;
    view.tilt += down / 120;
    draw();
  }
  let last, travel;
  svg.classList.add("turns");
  svg.addEventListener("pointerdown", (event) => {
    svg.setPointerCapture(event.pointerId);
    [last, travel] = [event, 0];
  });
  svg.addEventListener("pointermove", (event) => {
    if (!last || !event.buttons) return;
    const [right, down] = [event.clientX - last.clientX, event.clientY - last.clientY];
    [last, travel] = [event, travel + Math.hypot(right, down)];
    turn(right, down);
  });
  onArrows(svg, (right, up) => turn(30 * right, -30 * up));
  svg.addEventListener("click", (event) => {
    const [x, y] = pointerIn(svg, event);
    const ray = new THREE.Raycaster();
    ray.setFromCamera(new THREE.Vector2((2 * x) / side - 1, 1 - (2 * y) / side), camera);
    const [hit] = ray.intersectObjects(marks.filter((mark) => mark.visible));
    if (hit && travel < 5) goTo(hit.object.index);
  });

  function face(place) {
    const [x, y, z] = place.map((value, axis) => value - center.getComponent(axis));
    Object.assign(view, { turn: Math.atan2(y, x), tilt: Math.atan2(z, Math.hypot(x, y)) });
  }
  return { draw, face };
}
