// The manual's search. The one that comes with MkDocs needs a web server, and this one does not.
// A section matches if it holds every word. Names such as --site-spread-mm are matched as typed.
"use strict";

const MOST_RESULTS = 40;

function wordsOf(query) {
  const words = query.toLowerCase().replaceAll("qf.", "").split(/[\s()"`,?]+/).filter(Boolean);
  return words.map((word) => word.replace(/^([a-z]{4,}?)(ies|es|s|ing|ed|y)$/, "$1"));
}

function scoreOf(section, words) {
  const title = section.title.toLowerCase();
  const text = section.text.toLowerCase();
  let score = 0;
  for (const word of words) {
    const count = text.split(word).length - 1;
    if (!count && !title.includes(word)) return 0;
    score += 3 * title.includes(word) + Math.log1p(count);
  }
  // The guide explains a topic, so it comes before the pages that only list or measure it.
  return /^(reference|benchmarks)/.test(section.location) ? score / 3 : score;
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function resultOf(section, words) {
  const start = Math.max(0, section.text.toLowerCase().indexOf(words[0]) - 80);
  const excerpt = `${start ? "… " : ""}${section.text.slice(start, start + 260)} …`;
  const title = section.title === section.page ? section.page : `${section.page}: ${section.title}`;
  const link = element("a", { href: section.location }, title);
  return element("article", {}, element("h3", {}, link), element("p", {}, excerpt));
}

function startSearch(input, output) {
  const decoder = document.createElement("textarea");
  const plain = (html) => Object.assign(decoder, { innerHTML: html }).value;
  const entries = searchIndex.docs.filter((entry) => entry.location.includes("#"));
  const fileOf = (entry) => entry.location.split("#")[0];
  const sections = entries.map((entry) => ({
    location: entry.location,
    page: plain(entries.find((first) => fileOf(first) === fileOf(entry)).title),
    title: plain(entry.title),
    text: plain(entry.text),
  }));
  const search = () => {
    const words = wordsOf(input.value);
    const results = sections
      .map((section) => ({ section, score: scoreOf(section, words) }))
      .filter((each) => each.score > 0)
      .sort((first, second) => second.score - first.score)
      .slice(0, MOST_RESULTS)
      .map((each) => resultOf(each.section, words));
    output.replaceChildren(...results);
    if (words.length && !results.length) output.append(element("p", {}, "No results found"));
  };
  input.value ||= new URLSearchParams(location.search).get("q") ?? "";
  input.addEventListener("input", search);
  search();
}

{
  const input = document.getElementById("mkdocs-search-query");
  const output = document.getElementById("mkdocs-search-results");
  if (output) {
    const onload = () => startSearch(input, output);
    document.head.append(element("script", { src: "search/search_index.js", onload }));
  }
}
