// Refreshes the account page. It polls every few seconds, which works through
// any proxy and with any number of servers.
"use strict";
(() => {
  const pause = 3000;
  const offline = document.getElementById("offline");
  const regions = [...document.querySelectorAll("[data-live]")];
  // A region without the times that page.js has rewritten, so that it can be compared.
  const shape = (region) => region.innerHTML.replace(/<time datetime="([^"]*)".*?<\/time>/g, "$1");

  async function refresh() {
    const response = await fetch("/account", {
      headers: { "X-Knockwatch-Live": "1" }, redirect: "manual", signal: AbortSignal.timeout(20000),
    });
    if (response.type === "opaqueredirect") return location.assign("/account");
    if (!response.ok) throw new Error(response.statusText);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    for (const region of regions) {
      const next = fresh.getElementById(region.id);
      if (shape(next) === shape(region)) continue;
      const focused = region.contains(document.activeElement);
      region.replaceChildren(...next.childNodes);
      // Focus the region and not a button, since a different button may now be in that position.
      if (focused) {
        region.tabIndex = -1;
        region.focus({ preventScroll: true });
      }
    }
  }

  async function poll() {
    if (!document.hidden) offline.hidden = await refresh().then(() => true, () => false);
    setTimeout(poll, pause);
  }
  setTimeout(poll, pause);
})();
