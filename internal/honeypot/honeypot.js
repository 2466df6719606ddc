// Activates the honeypot that follows each field named "proof".
//
// The trap wraps the element's own methods, which only the page's scripts
// see. Extensions and assistive tools reach the element through wrappers of
// their own, so they cannot trigger it. Events come from either, and prove nothing.
"use strict";
(() => {
  const name = "data-timestamp";
  const report = document.currentScript?.dataset.report;

  // FNV-1a. It is not a secret: it only shows that this script ran.
  function digest(text) {
    let hash = 0x811c9dc5;
    for (const byte of new TextEncoder().encode(text)) hash = Math.imul(hash ^ byte, 0x01000193);
    return (hash >>> 0).toString(16);
  }

  function arm(trap, decoy, proof) {
    const token = proof.defaultValue;
    let state = "p";
    const write = () => {
      const body = [token, state === "p" && decoy.value ? "u" : state, location.origin].join("~");
      proof.value = body + "~" + digest(body);
    };
    const trigger = () => {
      // Some extensions inject code into the page itself.
      if (state === "t" || /-extension:\/\/|webkit-masked-url:/.test(new Error().stack)) return;
      state = "t";
      write();
      if (report) navigator.sendBeacon(report, new URLSearchParams({ proof: proof.value }));
    };
    const named = (key) => typeof key === "string" && key.toLowerCase() === name;
    const watch = (target, method, triggers) => (...args) => {
      if (triggers(...args)) trigger();
      return Reflect.apply(method, target, args);
    };
    const define = (key, value) => Object.defineProperty(trap, key, { value });
    const wrap = (key, triggers) => define(key, watch(trap, trap[key], triggers));

    for (const key of ["getAttribute", "getAttributeNode"]) wrap(key, named);
    for (const key of ["getAttributeNS", "getAttributeNodeNS"]) wrap(key, (_, local) => named(local));
    for (const key of ["click", "focus"]) wrap(key, () => true);
    wrap("dispatchEvent", (event) => /^(click|focus|focusin)$/.test(event?.type));
    for (const key of ["dataset", "attributes"]) {
      define(key, new Proxy(trap[key], {
        get(target, member) {
          if (member === "timestamp" || named(member)) trigger();
          const value = target[member];
          return typeof value === "function" ? watch(target, value, named) : value;
        },
      }));
    }
    for (const type of ["click", "focus"]) {
      trap.addEventListener(type, () => {
        if (state === "p") state = "u";
        write();
      });
    }

    const tick = () => {
      trap.setAttribute(name, Date.now());
      write();
    };
    tick();
    setInterval(tick, 100);
    proof.form?.addEventListener("submit", write, true);
  }

  for (const trap of document.querySelectorAll(`input[name="proof"] + input + button[${name}]`)) {
    const decoy = trap.previousElementSibling;
    if (!Object.hasOwn(trap, "click")) arm(trap, decoy, decoy.previousElementSibling);
  }
})();
