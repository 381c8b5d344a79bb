import assert from "node:assert/strict";
import { Escapes } from "../../src/session/escapes.ts";
import { property } from "../support/property.js";

property("however the keys are split up, only the escapes are taken out of them", (random) => {
  const keys = random.text(["~", "~", "\r", "\n", "B", "x", "\xff"], 40);
  let sent = "";
  let breaks = 0;
  const target = {
    send: (part) => (sent += part.toString("latin1")),
    show: () => undefined,
    sendBreak: () => breaks++,
  };
  const escapes = new Escapes(0x7e, {}, target);
  for (let at = 0; at < keys.length;) escapes.feed(Buffer.from(keys.slice(at, (at += random.int(1, 6))), "latin1"));

  const withoutBreaks = keys.replace(/(?<=^|[\r\n])(~B)+/g, "");
  assert.equal(sent, withoutBreaks.replace(/(?<=^|[\r\n])~(?=~|$)/g, ""));
  assert.equal(breaks, (keys.length - withoutBreaks.length) / 2);
});
