// The table of attempts: rows that open, and on the live log, rows that arrive.
"use strict";
(() => {
  const rows = document.getElementById("rows");
  if (!rows) return;
  const pauseButton = document.getElementById("pause");
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

  async function get(url) {
    const response = await fetch(url, { headers: { "X-Requested-With": "script" }, signal: AbortSignal.timeout(30000) });
    if (response.status === 401 || response.status === 403) location.reload();
    if (!response.ok) throw new Error(await response.text());
    return response;
  }

  function wideRow(className, text) {
    const row = Object.assign(document.createElement("tr"), { className });
    Object.assign(row.insertCell(), { colSpan: 9, textContent: text });
    return row;
  }

  async function toggle(row) {
    const opener = row.querySelector(".opener");
    const open = row.classList.toggle("opened");
    opener.ariaExpanded = open;
    if (pauseButton) showState();
    if (!open) return row.nextElementSibling.remove();
    const inside = wideRow("opening", "Loading…");
    row.after(inside);
    try {
      const response = await get(`${opener.href}?back=${encodeURIComponent(location.pathname + location.search)}`);
      const content = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("inside");
      content.removeAttribute("id");
      inside.cells[0].replaceChildren(content);
    } catch (error) {
      inside.cells[0].textContent = `This attempt could not be loaded: ${error.message}`;
    }
  }

  rows.addEventListener("click", (event) => {
    const row = event.target.closest("[data-id]");
    const link = event.target.closest("a");
    if (!row || (link ? !link.matches(".opener") || event.ctrlKey || event.metaKey : !getSelection().isCollapsed)) return;
    event.preventDefault();
    toggle(row);
  });
  rows.addEventListener("keydown", (event) => {
    if (event.key !== " " || !event.target.matches(".opener")) return;
    event.preventDefault();
    toggle(event.target.closest("tr"));
  });

  if (!pauseButton) return;

  // At high rates nobody can read each row, so fewer are fetched and kept.
  const calm = { fetch: 1000, keep: 1200, rest: 150 };
  const flood = { fetch: 50, keep: 150, rest: 400 };
  const state = document.getElementById("state");
  const waiting = document.getElementById("waiting");
  let place = Number(pauseButton.dataset.head);
  let head = place;
  let paused = false;
  let connected = false;
  let busyAnswers = 0;

  // No rows are added while one is expanded.
  const held = () => paused || rows.querySelector(".opened") !== null;

  function showState() {
    const [text, tone] = !connected ? ["Reconnecting", "bad"] : held() ? ["Paused", "warn"] : ["Live", "good"];
    if (state.textContent !== text) Object.assign(state, { textContent: text, className: `badge ${tone}` });
    pauseButton.textContent = held() ? "Resume" : "Pause";
    waiting.textContent = held() && head > place ? `${(head - place).toLocaleString()} waiting` : "";
  }

  pauseButton.addEventListener("click", () => {
    paused = !held();
    rows.querySelectorAll(".opened").forEach(toggle);
    showState();
  });

  async function add({ rows: html, skipped }, pace) {
    const template = document.createElement("template");
    template.innerHTML = html;
    const shown = new Map(Array.from(rows.children, (row) => [row.dataset.id, row]));
    const arrived = Array.from(template.content.children);
    const fresh = [];
    for (const row of arrived) {
      const old = shown.get(row.dataset.id);
      if (!old) {
        row.classList.toggle("new", arrived.length < 20);
        fresh.push(row);
      } else {
        // Its outcome may have come since. The first cell stays, with the focus if it has that.
        for (const cell of [2, 8]) old.cells[cell].replaceChildren(...row.cells[cell].childNodes);
        if (old.cells[1].textContent !== row.cells[1].textContent) old.cells[1].replaceChildren(...row.cells[1].childNodes);
      }
    }
    if (skipped) fresh.push(wideRow("gap", `${skipped.toLocaleString()} more arrived than can be shown. Filter the log, or export it.`));
    if (!fresh.length) return;
    document.getElementById("nothing")?.remove();
    // A few at a time, so that the page responds to clicks meanwhile.
    rows.prepend(...fresh.splice(-60));
    while (fresh.length) {
      if (!document.hidden) await Promise.race([new Promise(requestAnimationFrame), sleep(100)]);
      rows.prepend(...fresh.splice(-60));
    }
    if (rows.children.length <= pace.keep) return;
    while (rows.children.length > pace.keep && !rows.lastElementChild.contains(document.activeElement)) rows.lastElementChild.remove();
    // The link's cursor belonged to a row that has been removed.
    const older = document.querySelector('[rel="next"]');
    if (older) Object.assign(older, { href: location.href, rel: "", textContent: "Load again to page back" });
  }

  async function follow() {
    const pace = busyAnswers >= 2 ? flood : calm;
    const counting = held();
    const url = new URL(pauseButton.dataset.feed, location.href);
    url.searchParams.set("after", counting ? head : place);
    url.searchParams.set("limit", counting ? 0 : pace.fetch);
    if (!connected || counting) url.searchParams.set("wait", "no");
    const news = await (await get(url)).json();
    connected = true;
    head = news.head;
    if (counting || held()) return calm.rest * 3;
    busyAnswers = news.next - place >= 40 && news.next === head ? busyAnswers + 1 : 0;
    place = news.next;
    await add(news, pace);
    return place < head ? 0 : pace.rest;
  }

  (async () => {
    for (;;) {
      const rest = await follow().catch(() => {
        connected = false;
        return 500;
      });
      showState();
      await sleep(document.hidden ? 1000 : rest);
    }
  })();
})();
