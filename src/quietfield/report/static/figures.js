// Saves any figure of the page as one SVG or PNG file. Sizes are in points.
"use strict";

/** An SVG element. Children that are strings stay text. */
function element(name, attributes = {}, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) {
    made.setAttributeNS(key.startsWith("xlink:") ? "http://www.w3.org/1999/xlink" : null, key, value);
  }
  made.append(...children);
  return made;
}

(() => {
  const DPI = 300;
  const [FONT, LINE, GAP, MARGIN] = [7.5, 10, 2, 4];
  const FAMILY = "Arial, Helvetica, sans-serif";
  const bytesOf = (address) => Uint8Array.from(atob(address.split(",")[1]), (c) => c.charCodeAt(0));

  /** A panel as SVG that needs nothing else: a copy, a chart's own file, or marks over a canvas. */
  function standalone(panel) {
    if (panel.matches("img")) {
      const text = new TextDecoder().decode(bytesOf(panel.src));
      return new DOMParser().parseFromString(text, "image/svg+xml").documentElement;
    }
    const copy = (panel.matches("svg") ? panel : panel.querySelector("svg")).cloneNode(true);
    const canvas = panel.querySelector("canvas");
    if (canvas) {
      const box = JSON.parse(canvas.dataset.box);
      copy.prepend(element("image", { ...box, preserveAspectRatio: "none", "xlink:href": canvas.toDataURL() }));
    }
    for (const name of ["class", "style", "tabindex"]) copy.removeAttribute(name);
    return copy;
  }

  function wrap(text, width) {
    const pen = document.createElement("canvas").getContext("2d");
    pen.font = `${10 * FONT}px ${FAMILY}`;
    const lines = [];
    for (const word of text.split(/\s+/).filter(Boolean)) {
      if (lines.length && pen.measureText(`${lines.at(-1)} ${word}`).width <= 10 * width) lines.push(`${lines.pop()} ${word}`);
      else lines.push(word);
    }
    return lines;
  }

  /** The title, the panels and the keys at their size in print, however the page shows them. */
  function compose(figure) {
    const width = +figure.style.getPropertyValue("--plate");
    const root = element("svg", { "font-family": FAMILY, "font-size": FONT });
    let top = MARGIN;
    for (const line of wrap(figure.querySelector("figcaption span").textContent, width)) {
      root.append(element("text", { x: MARGIN, y: top + FONT }, line));
      top += LINE;
    }
    const rows = [];
    const used = (row) => row.reduce((sum, part) => sum + part.width + GAP, -GAP);
    for (const panel of figure.querySelectorAll(".panel, .key")) {
      const svg = standalone(panel);
      const [, , across, down] = svg.getAttribute("viewBox").split(" ").map(Number);
      const fits = rows.length && panel.matches(".panel") && used(rows.at(-1)) + GAP + across <= width + 1;
      if (!fits) rows.push([]);
      rows.at(-1).push({ svg, width: across, height: down });
    }
    for (const row of rows) {
      let left = MARGIN + (width - used(row)) / 2;
      top += GAP;
      for (const { svg, ...size } of row) {
        for (const [key, value] of Object.entries({ x: left, y: top, ...size })) svg.setAttribute(key, value);
        root.append(svg);
        left += size.width + GAP;
      }
      top += Math.max(...row.map((part) => part.height));
    }
    const size = [width + 2 * MARGIN, top + MARGIN].map((value) => +value.toFixed(1));
    root.prepend(element("rect", { width: size[0], height: size[1], fill: "#fff" }));
    root.setAttribute("viewBox", `0 0 ${size.join(" ")}`);
    root.setAttribute("width", `${size[0]}pt`);
    root.setAttribute("height", `${size[1]}pt`);
    const text = `<?xml version="1.0" encoding="UTF-8"?>\n${new XMLSerializer().serializeToString(root)}`;
    return { text, size };
  }

  /** The PNG chunk that states the resolution, which a canvas does not write. */
  function resolutionChunk() {
    const chunk = new Uint8Array(21);
    const view = new DataView(chunk.buffer);
    view.setUint32(0, 9);
    chunk.set(new TextEncoder().encode("pHYs"), 4);
    for (const at of [8, 12]) view.setUint32(at, Math.round(DPI / 0.0254));
    chunk[16] = 1; // pixels per metre
    let crc = ~0;
    for (const byte of chunk.subarray(4, 17)) {
      crc ^= byte;
      for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
    }
    view.setInt32(17, ~crc);
    return chunk;
  }

  async function asPng({ text, size }) {
    const image = new Image();
    image.src = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(text)}`;
    await image.decode();
    const [width, height] = size.map((points) => Math.round((points * DPI) / 72));
    const canvas = Object.assign(document.createElement("canvas"), { width, height });
    canvas.getContext("2d", { willReadFrequently: true }).drawImage(image, 0, 0, width, height);
    const bytes = bytesOf(canvas.toDataURL());
    const header = 33; // the signature and the IHDR chunk
    return new Blob([bytes.subarray(0, header), resolutionChunk(), bytes.subarray(header)], { type: "image/png" });
  }

  const titleOf = (figure) => figure.querySelector("figcaption span").textContent || figure.querySelector("img")?.alt || "figure";

  async function save(figure, format) {
    const svg = compose(figure);
    const file = format === "PNG" ? await asPng(svg) : new Blob([svg.text], { type: "image/svg+xml" });
    const words = titleOf(figure).split(";")[0].toLowerCase().match(/[\p{L}\p{N}]+/gu) ?? ["figure"];
    const download = `${words.slice(0, 9).join("-")}.${format.toLowerCase()}`;
    const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  }

  addEventListener("DOMContentLoaded", () => {
    for (const figure of document.querySelectorAll(".plate")) {
      const controls = Object.assign(document.createElement("div"), { className: "save", textContent: "Save" });
      for (const [format, title] of [["SVG", "Save this figure as SVG"], ["PNG", `Save this figure as PNG at ${DPI} dpi`]]) {
        const button = Object.assign(document.createElement("button"), { type: "button", textContent: format, title });
        button.addEventListener("click", () => save(figure, format));
        controls.append(button);
      }
      figure.querySelector("figcaption").prepend(controls);
    }
    const folder = /\/jobs\/([^/]+)\/[^/]*$/.exec(location.pathname)?.[1];
    if (folder) document.querySelector("#folder")?.append(decodeURIComponent(folder));
  });

  let closed = [];
  addEventListener("beforeprint", () => {
    closed = [...document.querySelectorAll("details:not([open])")];
    for (const details of closed) details.open = true;
  });
  addEventListener("afterprint", () => closed.forEach((details) => (details.open = false)));
})();
