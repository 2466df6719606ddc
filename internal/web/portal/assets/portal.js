// Optional conveniences. Every form also works without this script.
"use strict";
(() => {
  for (const button of document.querySelectorAll("[data-reveal]")) {
    const field = document.getElementById(button.dataset.reveal);
    const show = (shown) => {
      field.type = shown ? "text" : "password";
      button.textContent = shown ? "Hide" : "Show";
      button.setAttribute("aria-pressed", shown);
    };
    button.hidden = false;
    button.addEventListener("click", () => show(field.type === "password"));
    // A browser would save a text field's value for autofill.
    field.form.addEventListener("submit", () => show(false));
  }

  for (const field of document.querySelectorAll("[data-checks]")) {
    field.addEventListener("input", () => (document.getElementById(field.dataset.checks).checked = true));
  }

  // A double click would use up a link or a code on a response that nobody sees.
  let sentAt = -Infinity;
  document.addEventListener("submit", (event) => {
    if (event.timeStamp - sentAt < 3000) event.preventDefault();
    else sentAt = event.timeStamp;
  });
})();
