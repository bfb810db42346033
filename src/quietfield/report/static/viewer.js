// The viewer's state and controls. All its panels share one place and one time.
"use strict";

(async () => {
  const find = (selector) => document.querySelector(selector);
  const data = JSON.parse(find("#viewer-data").textContent);
  const { volume, sources, times, contrasts } = data;
  const ends = volume.corner.map((low, axis) => [low, low + volume.step * (volume.shape[axis] - 1)]);
  const middle = ends.map(([low, high]) => (low + high) / 2);
  const state = { source: sources.length ? 0 : -1, contrast: 0, frame: contrasts[0].first, low: data.map?.low, rescale: false };
  const map = data.map && makeMap(data, state);
  state.place = sources[0]?.place ?? map?.peak() ?? middle;

  /** A source's moment at this time, as a share of its largest. */
  function strength(index) {
    const course = contrasts[state.contrast].courses[index];
    return times.length ? course[state.frame] / (Math.max(...course.map(Math.abs)) || 1) : 1;
  }

  const shared = { data, state, map, middle, moveTo, goTo, setFrame, strength };
  const [brain, ...below] = document.querySelectorAll("#viewer .plate");
  const panels = [...brain.querySelectorAll(".panel")];
  const voxels = await readVoxels(volume);
  const views = [[[0, 1, 2], ["L", "R"]], [[0, 2, 1], ["L", "R"]], [[1, 2, 0], ["back", "front"]]];
  const cortex = makeCortex(panels[3], shared);
  const parts = [...views.map((view, n) => makeSlice(panels[n], ...view, voxels, shared)), cortex.draw];
  if (below.length > data.fields.length) parts.push(makeCourses(below.shift(), shared));
  parts.push(...below.map((figure, n) => makeFields(figure, data.fields[n], shared)));
  const buttons = [...document.querySelectorAll("#viewer .choices button")];

  /** Why the map is blank, or why its colours need care. */
  function remark() {
    const [low] = map.range();
    if (data.isGroup && !map.largest()) return "No significant cluster covers this time, so no map is shown.";
    if (map.largest() <= low) {
      return `The map's largest value at this time is ${significant(map.largest())}. To see it, lower the threshold or scale the colours to this time.`;
    }
    const { threshold } = data.map;
    return threshold !== null && low < threshold ? `Values below the corrected threshold, ${significant(threshold)}, are not significant.` : "";
  }

  function redraw() {
    for (const draw of parts) draw();
    const when = times.length ? `at ${data.timeLabels[state.frame]} ms` : `from ${data.window}`;
    const subject = contrasts[state.contrast].name || (sources.length ? "Sources" : map ? "The map" : "No source");
    const cursor = state.place.map(rounded).join(", ");
    brain.querySelector("figcaption span").textContent = `${subject} ${when}; cursor at ${cursor} mm (${data.backdrop})`;
    buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === state.source));
    if (times.length) {
      find("#time").value = state.frame;
      find("#time").setAttribute("aria-valuetext", `${data.timeLabels[state.frame]} ms`);
      find("#now").value = data.timeLabels[state.frame];
    }
    if (map) {
      map.drawScale(brain.querySelector(".key"), when);
      find("#low").value = significant(map.range()[0]);
      find("#remark").textContent = remark();
    }
  }

  function moveTo(place) {
    Object.assign(state, { place: place.map((value, axis) => clamp(value, ...ends[axis])), source: -1 });
    redraw();
  }

  function goTo(index) {
    Object.assign(state, { place: sources[index].place, source: index, frame: contrasts[state.contrast].peaks[index] });
    cortex.face(state.place);
    redraw();
  }

  function setFrame(frame) {
    state.frame = frame;
    redraw();
  }

  const on = (selector, type, change) =>
    find(selector)?.addEventListener(type, ({ target }) => {
      change(target);
      redraw();
    });
  buttons.forEach((button, index) => button.addEventListener("click", () => goTo(index)));
  on("#time", "input", ({ value }) => (state.frame = +value));
  on("#threshold", "input", ({ value }) => (state.low = +value));
  on("#rescale", "change", ({ checked }) => (state.rescale = checked));
  on("#contrast", "change", ({ selectedIndex }) => Object.assign(state, { contrast: selectedIndex, frame: contrasts[selectedIndex].first }));
  on("#peak", "click", () => {
    if (map.largest()) Object.assign(state, { place: map.peak(), source: -1 });
    cortex.face(state.place);
  });
  cortex.face(sources.length || map ? state.place : [-100, middle[1], middle[2] + 30]);
  redraw();
  find("#viewer").classList.add("ready");
})();
