// What every page does: times in the viewer's zone, and buttons that copy.
"use strict";
(() => {
  const clock = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  const day = { month: "short", day: "numeric" };
  const format = (options) => new Intl.DateTimeFormat(undefined, options).format;
  const thisYear = format({ ...day, ...clock, second: "2-digit" });
  const anyYear = format({ year: "numeric", ...day, ...clock, second: "2-digit" });
  const exact = format({ dateStyle: "full", timeStyle: "long" });
  const words = new Intl.RelativeTimeFormat("en");
  const units = [["year", 31536000], ["month", 2592000], ["day", 86400], ["hour", 3600], ["minute", 60]];

  const styles = {
    clock: format(clock),
    day: format(day),
    minute: format({ ...day, ...clock }),
    full: (date) => (date.getFullYear() === new Date().getFullYear() ? thisYear : anyYear)(date),
    relative(date) {
      const seconds = (date - Date.now()) / 1000;
      const unit = units.find(([, size]) => Math.abs(seconds) >= (size > 60 ? 1.5 * size : size));
      if (!unit) return seconds > 5 ? "in under a minute" : "just now";
      return words.format(Math.round(seconds / unit[1]), unit[0]);
    },
  };

  function localize(root, selector = "time[data-style]") {
    for (const time of root.querySelectorAll(selector)) {
      const date = new Date(time.dateTime);
      if (Number.isNaN(date.getTime())) continue;
      time.textContent = styles[time.dataset.style](date);
      time.classList.toggle("dated", date.getFullYear() !== new Date().getFullYear());
      time.title = exact(date);
    }
    for (const zone of root.querySelectorAll("[data-zone]")) {
      zone.textContent = Intl.DateTimeFormat().resolvedOptions().timeZone;
    }
  }

  localize(document);
  setInterval(() => localize(document, 'time[data-style="relative"]'), 15000);
  new MutationObserver((changes) => {
    for (const change of changes) {
      for (const node of change.addedNodes) {
        if (node instanceof Element) localize(node);
      }
    }
  }).observe(document.body, { childList: true, subtree: true });

  // <button data-copy="ID"> copies that element's text. Without HTTPS there is
  // no clipboard, and the text is left selected.
  document.addEventListener("click", async (event) => {
    const button = event.target.closest("[data-copy]");
    if (!button) return;
    const source = document.getElementById(button.dataset.copy);
    getSelection().selectAllChildren(source);
    try {
      await navigator.clipboard.writeText(source.textContent);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected";
    }
  });
})();
