// Confirmations, ticking all, and the parts of pages that refresh themselves.
"use strict";
(() => {
  document.addEventListener("submit", (event) => {
    const question = event.submitter?.dataset.confirm ?? event.target.dataset.confirm;
    if (question && !confirm(question)) event.preventDefault();
  });

  document.addEventListener("change", ({ target }) => {
    if (!target.dataset.all) return;
    for (const box of target.form.querySelectorAll(`[name="${target.dataset.all}"]`)) box.checked = target.checked;
  });

  // maxlength counts characters, and the server would refuse the text after it has left the page.
  document.addEventListener("input", ({ target }) => {
    if (!target.dataset.bytes) return;
    const over = new Blob([target.value]).size - target.dataset.bytes;
    target.setCustomValidity(over > 0 ? `This is ${over} bytes too long.` : "");
  });

  // Text that is cut short shows whole under the pointer.
  document.addEventListener("mouseover", ({ target }) => {
    const cut = target.closest("[data-id] > td, .ranking a, .clip, .what");
    if (cut && cut.scrollWidth > cut.clientWidth) cut.title = cut.textContent;
  });

  const part = document.getElementById("fresh");
  if (!part) return;
  const inUse = () => part.contains(document.activeElement) || part.querySelector("details[open]") || !getSelection().isCollapsed;
  const stale = Object.assign(document.createElement("p"), {
    className: "notice bad", role: "alert", textContent: "Knockwatch does not answer, so this page may be out of date.",
  });

  async function refresh() {
    if (document.hidden || inUse()) return;
    const here = location.pathname + location.search;
    const url = new URL(location.href);
    url.searchParams.set("back", here);
    const response = await fetch(url, { headers: { "X-Requested-With": "script" }, signal: AbortSignal.timeout(30000) });
    if (response.status === 401 || response.status === 403) return location.reload();
    if (!response.ok) throw new Error(response.statusText);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("fresh");
    stale.remove();
    if (!inUse()) part.replaceChildren(...fresh.children);
  }

  (function later() {
    setTimeout(() => refresh().catch(() => part.before(stale)).finally(later), 1000 * part.dataset.refresh);
  })();
})();
