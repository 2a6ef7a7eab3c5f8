// Keeps the page current. The server renders everything; this only swaps in the parts that changed.
"use strict";

const EVERY_MS = 2000;
const TIMEOUT_MS = 10000;

// What the reader has opened or closed, which outlasts each swap.
const chosen = new Map();
const keyOf = (details) => JSON.stringify([details.closest("[data-volume]").dataset.volume, details.dataset.key]);

document.addEventListener("click", (event) => {
  const details = event.target.closest("summary")?.parentElement;
  if (details) chosen.set(keyOf(details), !details.open);
});

function swap(part, fresh) {
  const selection = getSelection();
  if (!selection.isCollapsed && part.contains(selection.anchorNode)) return; // someone is copying from it
  const focused = document.activeElement.closest("details");
  let refocus;
  for (const details of fresh.querySelectorAll("details")) {
    details.open = chosen.get(keyOf(details)) ?? details.open;
    if (focused && keyOf(focused) === keyOf(details)) refocus = details;
  }
  if (part.isEqualNode(fresh)) return;
  part.replaceWith(fresh);
  refocus?.querySelector("summary").focus({ preventScroll: true });
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) swap(part, fresh.getElementById(part.id));
  document.title = fresh.title;
}

async function loop() {
  const offline = document.getElementById("offline");
  try {
    await refresh();
    offline.hidden = true;
  } catch {
    offline.hidden = false;
    document.title = "Not answering · vlsd";
  }
  setTimeout(loop, EVERY_MS);
}

setTimeout(loop, EVERY_MS / 2);
